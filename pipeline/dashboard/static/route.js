// The address holds the whole state of a page, so every view can be linked to.

export const parameter = (name, usual = "") =>
  new URLSearchParams(location.search).get(name) ?? usual;

/** A parameter that must be one of the keys of `choices`; by default, the first. */
export const choice = (name, choices) =>
  Object.hasOwn(choices, parameter(name)) ? parameter(name) : Object.keys(choices)[0];

/** The id in the address of one thing's page, such as /cascades/ID. */
export function lastPart() {
  const path = location.pathname.slice(location.pathname.indexOf("/", 1) + 1);
  try {
    return decodeURIComponent(path) || parameter("id");
  } catch {
    return path; // Typed by hand, with a bare %.
  }
}

export const offset = () => (/^\d{1,9}$/.test(parameter("offset")) ? +parameter("offset") : 0);

/** The past moment that is shown, as the address spells it; "" for the present. */
export const rewoundTo = () => parameter("at");

/** An address of this site keeps the moment, unless it has an `at` of its own, even an empty one. */
export function keepingMoment(address) {
  if (!/^\/(?!\/)/.test(address)) return address;
  const [path, query = ""] = address.split(/\?(.*)/s);
  const own = new URLSearchParams(query);
  if (!own.has("at") && !rewoundTo()) return address;
  own.set("at", own.get("at") ?? rewoundTo());
  if (!own.get("at")) own.delete("at");
  return path + (String(own) && `?${own}`.replaceAll("%3A", ":"));
}

/** This page's address with other parameters, from its first row unless they say otherwise. */
export function here(changes) {
  const query = new URLSearchParams(location.search);
  for (const [name, value] of Object.entries({ offset: 0, ...changes })) {
    if (value) query.set(name, value);
    else query.delete(name);
  }
  return location.pathname + (String(query) && `?${query}`);
}

export function go(address, { replace = false, returning = false } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", address);
  dispatchEvent(new PopStateEvent("popstate", { state: { replace, returning } }));
}

/** The JSON at `path`. A status among `allowed` gives its `{error}` with the `status`. */
export async function get(path, query = {}, allowed = []) {
  // By the origin, as fetch refuses an address that has inherited a password from the page's.
  const address = location.origin + keepingMoment(`/api/${path}?${new URLSearchParams(query)}`);
  const response = await fetch(address, { signal: AbortSignal.timeout(30_000) });
  if (response.ok) return response.json();
  if (allowed.includes(response.status))
    return { ...(await response.json()), status: response.status };
  throw new Error(`the server answered ${response.status}`);
}
