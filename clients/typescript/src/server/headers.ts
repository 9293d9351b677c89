// Reading a header of a request that has come to the backend, whichever library holds it.

/** A `Headers` of any library, or the plain object of `node:http` and Express. */
export type AnyHeaders = Pick<Headers, "get"> | Record<string, string | string[] | undefined>;

/** `name` is in lower case. A missing header is empty. */
export function headerIn(headers: AnyHeaders, name: string): string {
  if (hasGet(headers)) return headers.get(name) ?? "";
  const [, value] = Object.entries(headers).find(([written]) => written.toLowerCase() === name) ?? [];
  return String(value ?? "");
}

function hasGet(headers: AnyHeaders): headers is Pick<Headers, "get"> {
  return typeof headers.get === "function";
}
