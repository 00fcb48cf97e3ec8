// The API reference, drawn from the service's own OpenAPI document.

import { get, key } from "./api.js";
import { byId, fill, h, notice } from "./dom.js";
import { requestForm } from "./request.js";
import { fieldList, prose, resolved } from "./schema.js";

const schemaOf = (message) => Object.values(message?.content ?? {})[0]?.schema ?? {};

function reference({ requestBody, responses }) {
  const statuses = Object.entries(responses).sort();
  const good = statuses.filter(([status]) => status < 300);
  const bad = statuses.filter(([status]) => status >= 400);
  const listing = (list) =>
    list.map(([status, { description }]) => `${status} ${description}`).join(" · ");
  const body = fieldList(schemaOf(requestBody), true);
  return h(
    "div",
    { class: "stack" },
    body && [h("h3", {}, "Fields of the body"), body],
    h("h3", {}, "Answer"),
    h(
      "p",
      { class: "note" },
      listing(good),
      ` (${Object.keys(good[0][1].content ?? {}).join(", ")})`,
    ),
    fieldList(schemaOf(good[0][1])),
    bad.length > 0 &&
      h(
        "details",
        {},
        h("summary", {}, "Errors"),
        h("p", { class: "note" }, listing(bad)),
        fieldList(schemaOf(bad[0][1])),
      ),
  );
}

function route({ method, path, operation }) {
  const summary = h(
    "summary",
    {},
    h("span", { class: `method ${method}` }, method.toUpperCase()),
    h("code", {}, path),
    h("span", { class: "muted" }, prose(operation.description ?? operation.summary)),
  );
  const panes = h(
    "div",
    { class: "panes" },
    requestForm(method.toUpperCase(), path, operation),
    reference(operation),
  );
  const id = `${method}${path}`.replace(/\W+/g, "-").replace(/-$/, "");
  return h("details", { id, class: "route", open: location.hash === `#${id}` }, summary, panes);
}

function draw({ paths, info }) {
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({
      method,
      path,
      operation,
      tag: operation.tags?.[0] ?? "other",
    })),
  );
  const family = (tag) =>
    h(
      "section",
      { class: "family" },
      h("h2", {}, tag),
      h("div", { class: "card" }, routes.filter((one) => one.tag === tag).map(route)),
    );
  fill(byId("routes"), [...new Set(routes.map(({ tag }) => tag))].map(family));
  fill(byId("version"), `Version ${info.version} · openapi.json`);
  document.querySelector(".route[open]")?.scrollIntoView();
}

function filter() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  for (const one of document.querySelectorAll(".route")) {
    const text = one.firstChild.textContent.toLowerCase();
    one.hidden = !words.every((word) => text.includes(word));
  }
  for (const family of document.querySelectorAll(".family"))
    family.hidden = !family.querySelector(".route:not([hidden])");
  byId("no-routes").hidden = Boolean(document.querySelector(".family:not([hidden])"));
}

byId("filter").addEventListener("input", filter);
byId("key").value = key.get() ?? "";
byId("key").addEventListener("input", ({ target }) => {
  if (target.value && target.reportValidity()) key.set(target.value);
  else key.forget();
});

try {
  draw(resolved(await get("openapi.json")));
} catch (error) {
  fill(byId("routes"), notice("bad", error.message));
}
byId("routes").ariaBusy = "false";
