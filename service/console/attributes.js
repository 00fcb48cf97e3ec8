// Showing an item's attributes, and the dialog that edits them.

import { call, get, parse } from "./api.js";
import { attemptIn, byId, fill, h, option } from "./dom.js";
import { asText } from "./format.js";
import { nameOf } from "./items.js";

const MOST_SHOWN = 4;

function parsed(text, fits, wanted) {
  try {
    const value = parse(text);
    if (fits(value)) return value;
  } catch {
    // worded below
  }
  throw new Error(`“${text}” is not ${wanted}.`);
}

const isNumber = (value) => typeof value === "number" || Boolean(JSON.isRawJSON?.(value));

// How each kind of value is told, and read from its field.
const KINDS = {
  text: { is: (value) => typeof value === "string", read: (text) => text },
  number: { is: isNumber, read: (text) => parsed(text, isNumber, "a number, such as 9.5") },
  "true or false": {
    is: (value) => typeof value === "boolean",
    read: (text) => parsed(text, (value) => typeof value === "boolean", "true or false"),
  },
  list: {
    is: Array.isArray,
    read: (text) => parsed(text, Array.isArray, 'a list, such as ["S", "M"]'),
  },
};

/** A line of an item's attributes. Those that `rules`, a JSON text, names come first. */
export function summary({ attributes = {} }, rules = "", most = MOST_SHOWN) {
  const unused = ([name]) => !rules.includes(JSON.stringify(name));
  const shown = Object.entries(attributes)
    .filter(([name]) => name !== "image")
    .sort((one, other) => unused(one) - unused(other))
    .slice(0, most)
    .map(([name, value]) => h("span", {}, `${name} `, h("em", {}, asText(value))));
  return h("p", { class: "why facts" }, shown);
}

function row([name, value] = ["", ""]) {
  const kind = h("select", { name: "kind", "aria-label": "Kind" });
  fill(
    kind,
    Object.keys(KINDS).map((one) => option(one)),
  ).value = Object.keys(KINDS).find((one) => KINDS[one].is(value));
  const onclick = () => element.remove();
  const element = h(
    "div",
    { class: "attribute" },
    h("input", {
      name: "name",
      "aria-label": "Name",
      placeholder: "Name",
      required: true,
      value: name,
    }),
    kind,
    h("input", {
      name: "value",
      "aria-label": "Value",
      placeholder: "Value",
      value: asText(value),
    }),
    h("button", { type: "button", class: "small", "aria-label": `Remove ${name}`, onclick }, "✕"),
  );
  return element;
}

const fieldsOf = (element) => [...element.querySelectorAll("[name]")].map(({ value }) => value);

/** Only what was changed is sent, so a stock count that moved meanwhile is left alone. */
function changes(before) {
  const after = [...byId("editor-rows").children].map(fieldsOf);
  const edited = after.filter((fields) => !before.some((old) => `${old}` === `${fields}`));
  const gone = before.filter(([name]) => !after.some(([other]) => other === name));
  return Object.fromEntries([
    ...gone.map(([name]) => [name, null]),
    ...edited.map(([name, kind, text]) => [name, KINDS[kind].read(text)]),
  ]);
}

/** Opens the dialog. `saved` is called once a change is in effect. */
export async function edit(item, saved) {
  const found = await get("v1/items", { item });
  const rows = Object.entries(found.attributes ?? {}).map(row);
  const before = rows.map(fieldsOf);
  fill(byId("editor-title"), nameOf(found));
  fill(byId("editor-rows"), rows.length ? rows : row());
  fill(byId("editor-error"));
  byId("editor-form").onsubmit = (event) => {
    event.preventDefault();
    attemptIn(byId("editor-error"), async () => {
      const body = { item, attributes: changes(before) };
      await call("PUT", "v1/items", { query: { wait: true }, body });
      byId("editor").close();
      saved();
    });
  };
  byId("editor").showModal();
}

byId("editor-add").addEventListener("click", () =>
  byId("editor-rows").appendChild(row()).firstChild.focus(),
);
byId("editor-cancel").addEventListener("click", () => byId("editor").close());
