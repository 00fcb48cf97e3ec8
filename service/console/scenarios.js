// Reading and storing scenarios, and which one this tab is at.

import { checked, get, parse, send } from "./api.js";

const CHOSEN = "freshrank-scenario";
// House rules are edited as a scenario is, under a name that none can have.
export const HOUSE = "/house";

export const chosen = {
  get: () => sessionStorage.getItem(CHOSEN),
  set: (name) =>
    name === null ? sessionStorage.removeItem(CHOSEN) : sessionStorage.setItem(CHOSEN, name),
};

export const pathOf = (name) =>
  name === HOUSE ? "v1/admin/rules" : `v1/admin/scenarios/${encodeURIComponent(name)}`;

export const names = async () =>
  (await get("v1/admin/scenarios")).scenarios.map(({ name }) => name);

/** A scenario as it is stored. One that is not has no rules, and its `etag` is null. */
export async function read(name) {
  const response = name === null ? null : await send("GET", pathOf(name));
  if (!response || response.status === 404) return { name, body: {}, etag: null };
  const body = parse(await (await checked(response)).text());
  return { name, body, etag: response.headers.get("ETag") };
}

/** Replaces what `read` gave, or with no body deletes it. It is a 412 if that has changed. */
export async function replace({ name, etag }, body) {
  const headers = etag === null ? { "If-None-Match": "*" } : { "If-Match": etag };
  const request = { headers, body: JSON.stringify(body) };
  const response = await send(body ? "PUT" : "DELETE", `${pathOf(name)}?wait=true`, request);
  return { name, body, etag: (await checked(response)).headers.get("ETag") };
}
