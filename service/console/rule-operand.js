// What a rule's test compares with: a value, a variable or a date.
//
// A new kind is an entry of `SOURCES`, and `operandWords` puts it into words.

import { get, ifUnknown, parse } from "./api.js";
import { byId } from "./dom.js";
import { asText } from "./format.js";
import { nameOf } from "./items.js";

const DAY_S = 86400;
const MOST_OFFERED = 8;
const OWNERS = { user: "the user's", item: "the item's", context: "the request's" };

let known = { name: null, values: [] }; // the values that items have of one attribute
export const forgetValues = () => (known = { name: null, values: [] });

const entered = (id) => (byId(id).disabled ? "" : byId(id).value.trim());

/** Numbers, true and false are as they look. */
export const literal = (text) =>
  /^(true|false|-?(0|[1-9]\d*)(\.\d+)?)$/.test(text) ? parse(text) : text;

/** A value that items have keeps its type. */
function typed(text, name) {
  const found = known.name === name && known.values.find((value) => asText(value) === text);
  if (found) return found;
  return name === "item" || name === "categories" ? text.trim() : literal(text.trim());
}

/** What a `datetime-local` field holds, with this browser's offset from UTC at that time. */
export function localTime(text) {
  const minutes = -new Date(text).getTimezoneOffset();
  const offset = new Date(Math.abs(minutes) * 60_000).toISOString().slice(11, 16);
  return `${text}${minutes < 0 ? "-" : "+"}${offset}`;
}

function holding(texts, text) {
  const some = texts.filter((one) => one.toLowerCase().includes(text.toLowerCase()));
  return (some.length ? some : texts).slice(0, MOST_OFFERED).map((one) => [one, one]);
}

async function valuesOf(name, text) {
  if (name === "item") {
    const { items } = await get("v1/search/items", { q: text.slice(0, 200), k: MOST_OFFERED });
    return items.map((item) => [item.item, nameOf(item)]);
  }
  if (known.name !== name)
    known = { name, ...(await get("v1/admin/preview/values", { attribute: name })) };
  return holding(known.values.map(asText), text);
}

async function userNames(user) {
  const found = user && (await get("v1/users", { user, k: 1 }).catch(ifUnknown(null)));
  return Object.keys(found?.attributes ?? {});
}

const variable = (root, text, names) => ({
  text,
  label: "Its name",
  isVariable: true,
  offer: async (_, typing, user) => holding(await names(user), typing),
  read(label, name, test) {
    const [times, otherwise] = [entered("rule-times"), entered("rule-default")];
    return {
      $var: `${root}.${label.trim()}`,
      ...(times && Number(times) !== 1 && { times: Number(times) }),
      ...(otherwise && { default: SOURCES.value.read(otherwise, name, test) }),
    };
  },
});

// `read` gives the operand for what was typed, and `offer` pairs of a value and its label.
export const SOURCES = {
  value: {
    text: "A value",
    label: "Value",
    offer: valuesOf,
    read: (text, name, test) =>
      test === "$in" || test === "$nin"
        ? text.split(",").map((one) => typed(one.trim(), name))
        : typed(text, name),
  },
  user: variable("user", "The user's attribute", userNames),
  item: variable("item", "The item's attribute", () =>
    [...byId("rule-name").options].map(({ value }) => value),
  ),
  context: variable("context", "The request's context", () => []),
  date: { text: "A date", label: "Date", type: "datetime-local", isDate: true, read: localTime },
  ago: {
    text: "Some days ago",
    label: "Days (0 is now)",
    type: "number",
    isDate: true,
    read: (days) => ({ $var: "now", ...(Number(days) && { plus: Math.round(-DAY_S * days) }) }),
  },
};

export const isVariable = (operand) => typeof operand?.$var === "string";

export function operandWords(operand) {
  if (Array.isArray(operand)) return `[${operand.map(operandWords).join(",")}]`;
  if (!isVariable(operand)) return JSON.stringify(operand);
  const { $var, times, plus } = operand;
  const days = Number((Math.abs(plus) / DAY_S).toPrecision(3));
  if ($var === "now" && plus && !times)
    return `${days} ${days === 1 ? "day" : "days"} ${plus < 0 ? "ago" : "from now"}`;
  const [, root, name] = /^(user|item|context)\.(.*)/s.exec($var) ?? [];
  return [
    root ? `${OWNERS[root]} ${name}` : $var,
    ...("default" in operand ? [`(or else ${JSON.stringify(operand.default)})`] : []),
    ...(times === undefined ? [] : [`× ${times}`]),
    ...(plus === undefined ? [] : [`+ ${plus}`]),
  ].join(" ");
}

/** The names in the request's context that some rules read. */
export function contextNames(rules) {
  if (isVariable(rules)) return /^context\.(.+)/s.exec(rules.$var)?.slice(1) ?? [];
  const parts = rules && typeof rules === "object" ? Object.values(rules) : [];
  return [...new Set(parts.flatMap(contextNames))];
}
