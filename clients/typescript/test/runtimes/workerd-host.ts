// Takes the place of `../host.ts` in workerd, which can start no process or server. Node does that for it.

import type { Handler } from "../basics.js";

/** The bundler fills it in. */
declare const NODE_URL: string;

const realFetch = globalThis.fetch.bind(globalThis);
const handlers = new Map<string, Handler>();

async function askNode<T>(path: string, body: unknown = {}): Promise<T> {
  return (await (await realFetch(NODE_URL + path, { method: "POST", body: JSON.stringify(body) })).json()) as T;
}

export async function launchService(_: unknown, settings: Record<string, string>) {
  const { url, simulator } = await askNode<{ url: string; simulator: string }>("/launch", settings);
  return { url, simulator, stop: () => askNode("/stop") };
}

export async function startInbox() {
  return { url: await askNode<string>("/inbox"), deliveries: () => askNode("/deliveries") };
}

/** Nothing listens. The `fetch` below hands `handler` the requests for this origin. */
export function serve(_: unknown, handler: Handler): Promise<string> {
  const origin = `http://127.0.0.1:${2 + handlers.size}`;
  handlers.set(origin, handler);
  return Promise.resolve(origin);
}

globalThis.fetch = async (input, init) => {
  const request = new Request(input, init);
  const { origin, pathname, search } = new URL(request.url);
  const handler = handlers.get(origin);
  if (!handler) return realFetch(request);
  const aborted = new Promise<"drop">((resolve) => {
    init?.signal?.addEventListener("abort", () => {
      resolve("drop");
    });
  });
  const headers = Object.fromEntries(request.headers);
  const received = { method: request.method, url: pathname + search, headers, body: await request.text() };
  const reply = await Promise.race([handler(received), aborted]);
  if (reply === "drop") throw new TypeError("the connection is lost");
  return reply.clone();
};
