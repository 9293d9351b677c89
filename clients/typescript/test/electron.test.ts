// Electron itself is not run. Its stand-in puts a real process boundary between the client and the page.

import assert from "node:assert/strict";
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { register } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test, type TestContext } from "node:test";
import type * as Electron from "electron";
import { type Answer, type Offers, type Purchase, simulatorKeys } from "entitled/client";

import { BrowserWindow, paths } from "./client/electron.js";
import { writeKeyProgram } from "./files.js";
import { eventually, signIn, SIGN_IN, startService } from "./stage.js";

const standIn = JSON.stringify(new URL("client/electron.js", import.meta.url));
const hook = `export const resolve = (name, context, next) => next(name === "electron" ? ${standIn} : name, context)`;
register(`data:text/javascript,${encodeURIComponent(hook)}`);
const { electronClient, electronKeys, preload, serveBridge } = await import("entitled/client/electron");

function openWindow(t: TestContext) {
  const page = new BrowserWindow({ webPreferences: { preload } });
  const folder = (paths.userData = mkdtempSync(join(tmpdir(), "entitled-")));
  t.after(() => {
    page.child.kill();
    rmSync(folder, { recursive: true, maxRetries: 5 });
  });
  return { page, folder, window: page as unknown as Electron.BrowserWindow };
}

test("the page sees answers and changes, and never a key or a token", async (t) => {
  const { url, simulator, control } = await startService(t, SIGN_IN);
  const { page, window, folder } = openWindow(t);
  let isLeaky = false;
  const client = electronClient({
    address: url,
    keys: (request) =>
      isLeaky ? Promise.reject(new Error(request.ticket)) : simulatorKeys(simulator, "none")(request),
    playerId: "alice",
    playerToken: () => signIn("alice"),
  });
  t.after(() => {
    client.stop();
  });
  const end = serveBridge(window.webContents, client);
  assert.deepEqual(await page.run("Object.keys(entitled).sort()"), [
    "buy",
    "diagnostics",
    "get",
    "offers",
    "onChange",
    "overlappingPlans",
    "refresh",
  ]);
  await page.run("heard = []; stop = entitled.onChange((...parts) => parts[0] == 'pro' && heard.push(parts)); 0");
  await client.start();
  await client.wait();
  assert.equal((await page.run<Answer>("entitled.get('pro')")).advice, "offer");

  await control("POST accounts/none/subscription/buy");
  assert.equal(await page.run("entitled.refresh()"), "gained");
  assert.deepEqual(await page.run("entitled.get('pro')"), client.get("pro"));
  const heard = "heard.map((parts) => `${parts.length} ${parts[1].access}`)";
  assert.deepEqual([...new Set(await page.run<string[]>(heard))], ["2 not_entitled", "2 entitled"]);
  assert.equal(readdirSync(join(folder, "entitled")).length, 1);

  isLeaky = true;
  const before = await page.run("stop(); heard.length");
  assert.equal(await page.run("entitled.refresh()"), "failed");
  assert.equal(await page.run("heard.length"), before);
  assert.match(await page.run("entitled.diagnostics()"), /No purchase key: <removed>/);
  assert(client.signedVerdict?.startsWith("eyJ") && client.exportKeys().startsWith("eyJ"));
  assert.doesNotMatch(JSON.stringify(page.crossed), /eyJ/);

  assert.equal((await page.run<Answer>("entitled.get({ toString: 1 })")).access, "unknown");
  assert.match(await page.run("isInFrame = true; entitled.get('pro')"), /no frame in it/);
  end();
  assert.match(await page.run("isInFrame = false; entitled.get('pro')"), /No handler/);

  // The next player gets no key, and the page that only listens must hear of that.
  const next = electronClient({ address: url, keys: () => Promise.resolve(null), playerId: "bob" });
  await page.run("entitled.onChange((name, answer) => name == 'pro' && (advice = answer.advice)); 0");
  serveBridge(window.webContents, next);
  end();
  await next.start();
  await next.wait();
  next.stop();
  assert.equal(await page.run("entitled.diagnostics().then(() => advice)"), "sign_in_to_store");
});

test("the key program gets the window and the ticket, and each way in which it ends has its advice", async (t) => {
  const { url, keys } = await startService(t);
  const { window, folder } = openWindow(t);
  const [purchase = "", collections = ""] = await keys("active");
  const given = '[ "$ENTITLED_WINDOW $ENTITLED_PLAYER_ID" = "4660 player" ] && [ -n "$ENTITLED_TICKET" ] || exit 9';
  const works = `${given}; [ $ENTITLED_KEY_KIND = purchase ] && printf '${purchase}\r\n' || echo ${collections}`;
  const cases = [
    ["echo 0x80070525; echo refused >&2; exit 1", "sign_in_to_store", /refused \(0x80070525: nobody is signed in/],
    ["echo 0x80004005; echo not packaged >&2; exit 2", "contact_support", /not packaged \(0x80004005\)/],
    ["echo 0x00000000; echo elevated >&2; exit 3", "contact_support", /key: elevated$/],
    ["echo 0x80072EE7; echo elevated >&2; exit 3", "try_later", /elevated .*cannot be reached/],
    ["echo 0x00000000; echo late >&2; exit 4", "try_later", /late/],
    ["exit 53", "contact_support", /cannot be run.*53/],
    [null, "contact_support", /cannot be run.*ENOENT/],
    [works, "none", /^$/],
  ] as const;
  for (const [number, [script, advice, cause]] of cases.entries()) {
    const program = join(folder, `keys ${number}.exe`);
    if (script) writeFileSync(program, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
    const client = electronClient({ address: url, keys: electronKeys(window, program) });
    await client.start();
    await client.wait();
    client.stop();
    assert.match(client.get("pro").cause ?? "", cause);
    assert.deepEqual([client.get("pro").advice, client.get("pro").isEntitled], [advice, script === works]);
  }
});

test("a page gets prices and buys through the key program, and can name only Store IDs", async (t) => {
  const { url, simulator, control } = await startService(t);
  const { page, window, folder } = openWindow(t);
  await control("PUT catalog", [{ product_id: "9NSIMPRO0001", kind: "subscription", price: "4,99 €", trial: "7d" }]);
  writeKeyProgram(join(folder, "keys.exe"), simulator, "none");
  const client = electronClient({ address: url, keys: electronKeys(window, join(folder, "keys.exe")) });
  t.after(() => {
    client.stop();
  });
  serveBridge(window.webContents, client);
  await client.start();

  assert.deepEqual((await page.run<Offers>("entitled.offers(['9NSIMDLC0001', '9NSIMPRO0001'])")).offers, [
    { storeId: "9NSIMDLC0001", title: "The Frozen North", price: "$9.99", period: null, trial: null },
    { storeId: "9NSIMPRO0001", title: "9NSIMPRO0001", price: "4,99 €", period: "P1M", trial: "P7D" },
  ]);
  for (const call of ["buy('9NSIMPRO0001 9NSIMDLC0001')", "buy({})", "offers('9NSIMPRO0001')", "offers(['../a'])"]) {
    assert.equal((await page.run<Offers>(`entitled.${call}`)).problem, "invalid_store_id");
  }
  assert.deepEqual(await page.run("entitled.overlappingPlans('9NSIMPRO0001')"), []);
  assert.equal((await page.run<Purchase>("entitled.buy('9NSIMPRO0001')")).isUnlocked, true);
});

test("a key program that hangs is ended when the client stops", async (t) => {
  const { url } = await startService(t);
  const { window, folder } = openWindow(t);
  const program = join(folder, "keys.exe");
  writeFileSync(program, `#!/bin/sh\ntouch "${folder}/$$"; exec sleep 600\n`, { mode: 0o755 });
  const started = () => readdirSync(folder).filter((name) => /^\d+$/.test(name));
  const client = electronClient({ address: url, keys: electronKeys(window, program) });
  await client.start();
  await eventually("both have started", () => started().length === 2);
  await client.signOut();
  await eventually("both have ended", () => started().every((id) => !readdirSync("/proc").includes(id)));
});
