// What only this client has. clients/test runs the scenarios that it shares with the others.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { type ClientOptions, EntitledClient, simulatorKeys, systemClock } from "entitled/client";
import { fileStore } from "entitled/client/node";

import { temporaryFolder } from "./files.js";
import { serve, startService } from "./stage.js";

const NOWHERE = { load: () => null, save: () => undefined, delete: () => undefined };

function clientWith(options: Partial<ClientOptions>): EntitledClient {
  const usual = { address: "https://entitled.example", keys: () => Promise.resolve(null), store: NOWHERE };
  return new EntitledClient({ ...usual, fetch, clock: systemClock, ...options });
}

test("an address must be HTTPS or on this machine, and a token needs a player id", () => {
  for (const address of [
    "HTTPS://Entitled.example:443/a/",
    "http://localhost:1",
    "http://[::1]",
    "http://127.0.0.1/",
  ]) {
    assert.match(clientWith({ address }).diagnostics(), /asking (https:\/\/entitled.example\/a|http:\S+[^/])\n/);
  }
  const unsafe = [
    "",
    "entitled.example",
    "http://entitled.example",
    "http://localhost.example",
    "https://a?b",
    "ftp://a",
  ];
  for (const address of [...unsafe, "http://127.0.0.1@entitled.example", "http://127.0.0.1.example"]) {
    assert.throws(() => clientWith({ address }), /^TypeError: address/, address);
  }
  assert.throws(() => clientWith({ playerToken: () => "t" }), /needs a playerId/);
});

test("a service and a key source that never answer are given up on", async (t) => {
  const hurried = { ...systemClock, timer: (ms: number) => systemClock.timer(ms === 20_000 ? 1500 : ms) };
  const never = () => new Promise<never>(() => undefined);
  for (const [address, problem] of [
    [await serve(t, never), "no_connection"],
    [(await startService(t)).url, "key_empty"],
  ]) {
    const client = clientWith({ address, keys: never, clock: hurried });
    await client.start();
    await client.wait();
    client.stop();
    assert.deepEqual([client.get("pro").problem, client.get("pro").advice], [problem, "try_later"]);
  }
});

test("a listener that throws keeps nothing from the others, and an answer stays the same object", async (t) => {
  const { url, simulator } = await startService(t);
  const client = clientWith({ address: url, keys: simulatorKeys(simulator, "active"), onError: assert.ifError });
  const heard: string[] = [];
  client.onChange(() => assert.fail("the app's own fault"));
  client.onChange((name) => heard.push(name));
  await client.start();
  await client.wait();
  client.stop();
  assert.deepEqual(heard.sort(), ["dlc", "pro"]);
  assert.match(client.diagnostics(), /listener: .*the app's own fault/);
  assert.equal(client.get("pro"), client.get("pro"));
  assert.equal(client.get("constructor").problem, "unknown_entitlement");
  assert.deepEqual([await client.refresh(), (await client.balances()).quantities], ["failed", {}]);
});

test("the file store lets one in at a time", async (t) => {
  const folder = temporaryFolder(t);
  const count = async () => {
    const store = fileStore(folder);
    await store.lock?.(async () => store.save("p", String(Number(await store.load("p")) + 1)));
  };
  const outcomes = await Promise.allSettled([count(), count(), count()]);
  const done = outcomes.filter(({ status }) => status === "fulfilled").length;
  assert(done > 0);
  assert.equal(await fileStore(folder).load("p"), String(done));
});

test("the manual's pages for Electron and Tauri begin with at most ten lines, which compile", () => {
  for (const name of ["electron", "tauri"]) {
    const [, code = ""] = /```ts\n(.*?)```/s.exec(readFileSync(`../../docs/${name}.md`, "utf8")) ?? [];
    assert.equal(code, readFileSync(`examples/${name}.ts`, "utf8"));
    assert(code.trimEnd().split("\n").length <= 10);
  }
  assert(readFileSync("../../docs/tauri.md", "utf8").includes(readFileSync("examples/tauri-iap.ts", "utf8")));
});
