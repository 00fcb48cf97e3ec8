// Calling the service. Paths are relative, so the pages work behind a path prefix.

const KEY = "freshrank-key";
const TENANT = "freshrank-tenant";

export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => sessionStorage.setItem(KEY, value),
  forget: () => [KEY, TENANT].forEach((name) => sessionStorage.removeItem(name)),
};

/** The one that the operator has picked in this tab, or null for the default. */
export const tenant = {
  get: () => sessionStorage.getItem(TENANT),
  set: (name) =>
    name === "default" ? sessionStorage.removeItem(TENANT) : sessionStorage.setItem(TENANT, name),
};

/** `status` is 0 if there was no answer. `problem` is the answer's problem document. */
class ApiError extends Error {
  constructor(status, problem) {
    super(problem.detail ?? `The service answered ${status}.`);
    this.status = status;
    this.problem = problem;
    // A 403 may also be about the host or the origin, where a key would not help.
    this.needsKey = status === 401 || (status === 403 && this.message.startsWith("Authorization"));
  }
}

/** The raw response, whatever its status. */
export async function send(method, url, { body, signal, headers: own } = {}) {
  const headers = { ...own, ...(key.get() && { Authorization: `Bearer ${key.get()}` }) };
  if (tenant.get()) headers[TENANT] = tenant.get();
  try {
    return await fetch(url, { method, headers, body, signal, cache: "no-store" });
  } catch {
    throw new ApiError(0, { detail: "The service does not answer. Is it still running?" });
  }
}

/** JSON, in which an integer that is too large for a number keeps its digits where it can. */
export const parse = (text) =>
  JSON.parse(text, (_, value, context) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) && context && JSON.rawJSON
      ? JSON.rawJSON(context.source)
      : value,
  );

/** The response, unless it is a refusal. */
export async function checked(response) {
  if (response.ok) return response;
  throw new ApiError(response.status, await response.json().catch(() => ({})));
}

/** The JSON answer. `body` is a file, or a value to send as JSON. */
export async function call(method, path, { query = {}, body, signal } = {}) {
  const search = String(new URLSearchParams(query));
  const payload = body instanceof Blob ? body : JSON.stringify(body);
  const response = await send(method, search ? `${path}?${search}` : path, {
    body: payload,
    signal,
  });
  return parse(await (await checked(response)).text());
}

export const get = (path, query) => call("GET", path, { query });

/** For `catch`: turns a 404 into this value. */
export const ifUnknown = (value) => (error) => {
  if (error.status === 404) return value;
  throw error;
};
