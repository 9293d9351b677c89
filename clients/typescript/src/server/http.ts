// One request to the service, within a time limit.

import { EntitledError } from "./error.js";
import type { Schemas } from "./types.js";

/** Longer than the service's own wait for the Store. */
export const USUAL_TIMEOUT_MS = 15_000;

export interface Connection {
  url: string;
  /** A service's token, from `auth.services`. */
  token: string;
  timeoutMs?: number;
}

export interface CallOptions {
  /** When it is aborted, the call rejects with its reason. */
  signal?: AbortSignal;
  timeoutMs?: number;
}

export interface Reply<T> {
  body: T;
  request_id: string | undefined;
}

export interface Call<T> {
  method: "GET" | "PUT" | "POST" | "DELETE";
  /** Each part is encoded here. */
  path: string[];
  query?: Record<string, string | number | boolean | undefined>;
  body?: unknown;
  /** A member that the reply must have, which tells it from a proxy's page. Without one, the reply must be a 204. */
  expects?: keyof T;
}

export function baseOf(url: string): URL {
  const base = URL.canParse(url) ? new URL(url) : undefined;
  if (base?.protocol !== "http:" && base?.protocol !== "https:") {
    throw new TypeError("url: expected an address that starts with https:// or http://");
  }
  return base;
}

export async function send<T>(
  base: URL,
  token: string | null,
  request: Call<T>,
  options: CallOptions,
): Promise<Reply<T>> {
  const url = urlOf(base, request.path);
  for (const [name, value] of Object.entries(request.query ?? {})) {
    if (value !== undefined) url.searchParams.set(name, String(value));
  }
  const headers: Record<string, string> = token === null ? {} : { authorization: `Bearer ${token}` };
  if (request.body !== undefined) headers["content-type"] = "application/json";
  const init = { method: request.method, headers, body: JSON.stringify(request.body), redirect: "manual" } as const;
  const { response, text } = await exchange(url, init, options);

  const body = objectIn(text);
  const request_id = response.headers.get("x-request-id") ?? undefined;
  const isExpected = request.expects === undefined ? response.status === 204 : request.expects in body;
  if (response.ok && isExpected) return { body: body as T, request_id };
  throw errorIn(response, text, url);
}

/** Each part of `path` is encoded here. */
export function urlOf(base: URL, path: string[]): URL {
  const url = new URL(base);
  url.pathname = [base.pathname.replace(/\/+$/, ""), ...path.map(encode)].join("/");
  return url;
}

/** For a reply that is not the expected one. `text` is its body. */
export function errorIn(response: Response, text: string, url: URL): EntitledError {
  const body = objectIn(text);
  const request_id = response.headers.get("x-request-id") ?? undefined;
  const retryAfterMs = Number(response.headers.get("retry-after")) * 1000 || undefined;
  const details = { httpStatus: response.status, request_id, retryAfterMs };
  if (!response.ok && isProblem(body)) {
    return new EntitledError(body.code, body.detail, { ...details, reason: body.reason, request_id: body.request_id });
  }
  return new EntitledError(
    "invalid_reply",
    `HTTP ${response.status} from ${url.origin} is not the service's.`,
    details,
  );
}

/** The limit covers the body too. */
export async function exchange(url: URL, init: RequestInit, { signal, timeoutMs = USUAL_TIMEOUT_MS }: CallOptions) {
  signal?.throwIfAborted();
  const controller = new AbortController();
  const stop = () => {
    controller.abort();
  };
  const timer = setTimeout(stop, Math.min(timeoutMs, 2 ** 31 - 1));
  signal?.addEventListener("abort", stop);
  try {
    const response = await fetch(url, { ...init, signal: controller.signal });
    return { response, text: await response.text() };
  } catch (cause) {
    signal?.throwIfAborted();
    throw controller.signal.aborted
      ? new EntitledError("timeout", `${url.origin} did not answer within ${timeoutMs} ms.`, { cause })
      : new EntitledError("no_connection", `${url.origin} cannot be reached.`, { cause });
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", stop);
  }
}

function encode(part: string): string {
  // A URL drops these however they are encoded, and the request would reach another route.
  if (typeof part !== "string" || ["", ".", ".."].includes(part) || /\p{Surrogate}/u.test(part)) {
    throw new EntitledError("invalid_request", `${JSON.stringify(part)} cannot be an id or a name in a URL.`);
  }
  return encodeURIComponent(part);
}

function objectIn(text: string): object {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === "object" && value !== null ? value : {};
  } catch {
    return {};
  }
}

function isProblem(body: object): body is Schemas["Problem"] {
  return "code" in body && "detail" in body && "request_id" in body;
}

/** Rejects with the signal's own reason, as a request does. */
export async function pause(ms: number, signal: AbortSignal | undefined): Promise<void> {
  signal?.throwIfAborted();
  await new Promise<void>((resolve) => {
    const end = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, ms);
    signal?.addEventListener("abort", end);
  });
  signal?.throwIfAborted();
}
