import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import pg from "pg";

import { DATABASE_URL, DENO, eventually, exampleFile, launch, serve, startService, TOKEN } from "./stage.js";

test("the AI proxy is under 40 lines, and gives each payer one quota on all their PCs", async (t) => {
  assert(readFileSync("examples/ai-proxy.ts", "utf8").trimEnd().split("\n").length < 40);
  const { url, entitled, keys } = await startService(t);
  let status = 200;
  const model = await serve(
    t,
    ({ headers, body }) => new Response(`${headers.authorization ?? ""} ${body}`, { status }),
  );
  const settings = { AI_URL: model, AI_KEY: "key", AI_MODEL: "small", PROMPTS_A_DAY: "2", DENO_NO_UPDATE_CHECK: "1" };
  const proxy = await launch(t, (port) => ({
    args: [DENO, "serve", "-A", "--no-lock", "--host=127.0.0.1", `--port=${port}`, "examples/ai-proxy.ts"],
    env: { ENTITLED_URL: url, ENTITLED_TOKEN: TOKEN, ...settings },
  }));
  const promptFromNewPc = async (account: string) => {
    const { token = "" } = await entitled.check(await keys(account), { token: true });
    return fetch(proxy.url, { method: "POST", body: "Hello", headers: { authorization: `Bearer ${token}` } });
  };

  assert.match(await (await promptFromNewPc("active")).text(), /^Bearer key .*"small".*"Hello"/);
  const statuses = [];
  for (const account of ["active", "active", "trial", "expired"])
    statuses.push((await promptFromNewPc(account)).status);
  assert.deepEqual(statuses, [200, 429, 200, 403]);
  status = 403;
  assert.equal((await promptFromNewPc("trial")).status, 502);
});

test("the table of subscribers follows purchases, refunds, merges and erasures, through a crash", async (t) => {
  const { url, entitled, link, control } = await startService(t, { REFUNDS__POLL: "1s" });
  const env = { ENTITLED_URL: url, ENTITLED_TOKEN: TOKEN, DATABASE_URL };
  const start = () => spawn(process.execPath, [exampleFile("subscribers")], { env, stdio: "inherit" });
  let example = start();
  const db = new pg.Client({ connectionString: DATABASE_URL });
  await db.connect();
  t.after(() => (example.kill(), db.end()));
  const comesTo = (expected: string) =>
    eventually(expected, async () => {
      const query = "SELECT string_agg(player, ' ' ORDER BY player) AS players FROM subscribers WHERE until > now()";
      const result = await db.query<{ players: string }>(query).catch(() => undefined);
      return result?.rows[0]?.players === expected;
    });

  await control("POST accounts/ann/subscription/buy");
  await Promise.all([link("ann", "ann"), link("bob", "in_grace"), link("cat", "trial"), link("dan", "expired")]);
  await entitled.setGrant("eve", "pro", { until: null, reason: "a gift" });
  await comesTo("ann bob cat eve");

  example.kill("SIGKILL");
  await control("POST accounts/ann/subscription/refund");
  await entitled.merge("robert", { from: "bob", reason: "signed in" });
  await fetch(`${url}/v1/customers/cat`, { method: "DELETE", headers: { authorization: `Bearer ${TOKEN}` } });
  example = start();
  await comesTo("eve robert");
});
