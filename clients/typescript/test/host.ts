// Servers and processes, for Node and Deno. In workerd, `runtimes/workerd-host.ts` takes this file's place.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import type { TestContext } from "node:test";

import { eventually, type Handler, type Received, TOKEN } from "./basics.js";

export const { BINARY = "entitled", DENO = "deno", TEST_POSTGRES_URL: DATABASE_URL = "" } = process.env;

export async function serve(t: TestContext, handler: Handler): Promise<string> {
  const server = createServer((request, response) => {
    const answer = async () => {
      const { method = "", url = "", headers } = request;
      const reply = await handler({
        method,
        url,
        headers: headers as Record<string, string>,
        body: await text(request),
      });
      if (reply === "drop") response.destroy();
      else response.writeHead(reply.status, Object.fromEntries(reply.headers)).end(await reply.text());
    };
    answer().catch(() => response.destroy());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => {
    server.close().closeAllConnections();
  });
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** Starts a server that listens on the port which `command` is given. */
export async function launch(t: TestContext, command: (port: number) => { args: string[]; env?: object }) {
  const port = await freePort();
  const { args, env } = command(port);
  const child = spawn(args[0] ?? "", args.slice(1), { env: { ...process.env, ...env } });
  const server = { url: `http://127.0.0.1:${port}`, child, output: "" };
  child.stdout.on("data", (chunk: Buffer) => (server.output += chunk.toString()));
  let log = "";
  child.stderr.on("data", (chunk: Buffer) => (log += chunk.toString()));
  t.after(() => child.kill("SIGKILL"));
  await eventually(`${args.join(" ")} listens`, async () => {
    if (child.exitCode !== null) throw new Error(log);
    return (await fetch(server.url).catch(() => null)) !== null;
  });
  return server;
}

export function exampleFile(name: string): string {
  return new URL(`../examples/${name}.js`, import.meta.url).pathname;
}

export async function startExample(t: TestContext, name: string, env: object): Promise<string> {
  const args = [process.execPath, exampleFile(name)];
  return (await launch(t, (PORT) => ({ args, env: { PORT, DATABASE_URL, ENTITLED_TOKEN: TOKEN, ...env } }))).url;
}

/** `settings` are variables without their prefix. */
export async function launchService(t: TestContext, settings: Record<string, string> = {}) {
  const simulator = await launch(t, (port) => ({ args: [BINARY, "simulate", "--listen", `127.0.0.1:${port}`] }));
  await eventually("it prints its settings", () => simulator.output.includes(TOKEN));
  const folder = mkdtempSync(join(tmpdir(), "entitled-"));
  const config = join(folder, "entitled.toml");
  writeFileSync(config, simulator.output);
  const { url, child } = await launch(t, (port) => {
    const all = { SERVER__LISTEN: `127.0.0.1:${port}`, SERVER__DATA_DIR: folder, ...settings };
    const env = Object.fromEntries(Object.entries(all).map(([name, value]) => [`ENTITLED_${name}`, value]));
    return { args: [BINARY, "serve", "--config", config], env };
  });
  t.after(() => {
    rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  });
  const stop = async () => {
    child.kill("SIGKILL");
    await once(child, "exit");
  };
  return { url, simulator: simulator.url, stop };
}

/** A receiver of webhooks. */
export async function startInbox(t: TestContext) {
  const received: Received[] = [];
  const url = await serve(t, (delivery) => {
    received.push(delivery);
    return new Response(null, { status: 204 });
  });
  return { url, deliveries: () => Promise.resolve(received) };
}
