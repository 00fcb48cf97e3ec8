// The form that sends one route's request, and shows the reply.

import { key, parse, send } from "./api.js";
import { fill, h, notice } from "./dom.js";
import { duration } from "./format.js";
import { example, prose, signature, variants } from "./schema.js";

const MOST_CHARACTERS = 100_000;
const SUBJECTS = ["user", "item"];

const isMinor = ({ name, required }) => !(required || SUBJECTS.includes(name));
const isList = (schema) => variants(schema)[0].type === "array";
const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function control({ name, schema, required }) {
  const [one] = variants(schema);
  const choices = one.type === "boolean" ? [true, false] : one.enum;
  if (choices)
    return h(
      "select",
      { name },
      ["", ...choices].map((choice) => h("option", {}, String(choice))),
    );
  if (isList(schema)) return h("textarea", { name, rows: 1, placeholder: "one a line" });
  return h("input", { name, required, placeholder: schema.default, autocomplete: "off" });
}

function parameterRow(parameter) {
  const { name, schema, required, description } = parameter;
  const about = h(
    "span",
    {},
    signature(name, schema, required),
    h("span", { class: "note" }, prose(description)),
  );
  return h("label", { class: "parameter" }, about, control(parameter));
}

function bodyControl({ content }) {
  const schema = content["application/json"]?.schema;
  if (!schema) return h("input", { type: "file", required: true, "aria-label": "File to send" });
  const text = JSON.stringify(example(schema), null, 2);
  return h(
    "textarea",
    { rows: text.split("\n").length + 1, "aria-label": "JSON body", spellcheck: "false" },
    text,
  );
}

function urlOf(path, parameters, values) {
  const query = new URLSearchParams();
  for (const { name, in: place, schema } of parameters) {
    const value = values.get(name);
    if (place === "path") path = path.replace(`{${name}}`, encodeURIComponent(value));
    else
      for (const part of isList(schema) ? value.split(/\r?\n/) : [value])
        if (part) query.append(name, part);
  }
  const url = new URL(`.${path}`, location.href);
  url.search = query;
  return url.href;
}

function curl(method, url, body) {
  const data =
    body instanceof File
      ? `--data-binary ${quoted(`@${body.name}`)}`
      : body && `-d ${quoted(body.replace(/\n +|\n(?=[}\]])/g, " "))}`;
  const words = [
    "curl",
    method !== "GET" && `-X ${method}`,
    quoted(url),
    key.get() && '-H "Authorization: Bearer $KEY"',
    data,
  ];
  return words.filter(Boolean).join(" ");
}

/** The start of a reply, since an export can be gigabytes long. */
async function textOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    text += piece.value;
    if (text.length > MOST_CHARACTERS) {
      await reader.cancel();
      return `${text.slice(0, MOST_CHARACTERS)}\n… (cut short here)`;
    }
  }
  try {
    return JSON.stringify(parse(text), null, 2);
  } catch {
    return text;
  }
}

export function requestForm(method, path, { parameters = [], requestBody }) {
  const body = requestBody && bodyControl(requestBody);
  const reply = h("div", { class: "reply stack", role: "status" });

  async function submit(event) {
    event.preventDefault();
    const url = urlOf(path, parameters, new FormData(event.target));
    const payload = body?.files?.[0] ?? body?.value;
    const start = performance.now();
    fill(reply, h("p", { class: "note" }, "Sending…"));
    try {
      const response = await send(method, url, { body: payload });
      const took = duration((performance.now() - start) / 1000);
      const badge = h(
        "span",
        { class: `badge ${response.ok ? "good" : "bad"}` },
        `${response.status} ${response.statusText}`,
      );
      fill(
        reply,
        h("p", { class: "row" }, badge, h("span", { class: "note" }, took)),
        h("pre", { class: "muted" }, curl(method, url, payload)),
        h("pre", { tabindex: 0 }, await textOf(response)),
      );
    } catch (error) {
      fill(reply, notice("bad", error.message));
    }
  }

  return h(
    "form",
    { class: "stack", onsubmit: submit },
    parameters.length > 0 && [
      h("h3", {}, "Parameters"),
      parameters.toSorted((a, b) => isMinor(a) - isMinor(b)).map(parameterRow),
    ],
    body && [h("h3", {}, "Body"), body],
    h("p", {}, h("button", { class: "primary" }, "Send")),
    reply,
  );
}
