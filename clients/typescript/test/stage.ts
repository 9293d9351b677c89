// The real service and its simulator.

import type { TestContext } from "node:test";
import { Entitled } from "entitled/server";

import { TOKEN } from "./basics.js";
import { launchService } from "./host.js";

export * from "./basics.js";
export * from "./host.js";

/** `settings` are variables without their prefix. */
export async function startService(t: TestContext, settings: Record<string, string> = {}) {
  const { url, simulator, stop } = await launchService(t, settings);
  const control = async <T>(line: string, body: unknown = {}): Promise<T> => {
    const [method, path = ""] = line.split(" ");
    const init = method === "GET" ? {} : { method, body: JSON.stringify(body) };
    const reply = await fetch(`${simulator}/control/${path}`, init);
    if (!reply.ok) throw new Error(await reply.text());
    return JSON.parse((await reply.text()) || "null") as T;
  };
  const entitled = new Entitled({ url, token: TOKEN });
  const keys = async (account: string) => (await control<{ keys: string[] }>(`POST accounts/${account}/keys`)).keys;
  const link = async (customer: string, account: string) => entitled.link(customer, await keys(account));
  return { url, simulator, stop, entitled, control, keys, link };
}

/** Sets the date ahead, until the test ends. */
export function skipTime(t: TestContext, ms: number): void {
  const [RealDate, now] = [Date, Date.now() + ms];
  globalThis.Date = new Proxy(RealDate, {
    construct: (_, [time = now]: (number | string)[]) => new RealDate(time),
    get: (_, name) => (name === "now" ? () => now : (Reflect.get(RealDate, name) as unknown)),
  });
  t.after(() => (globalThis.Date = SYSTEM_DATE));
}

const SYSTEM_DATE = Date;
