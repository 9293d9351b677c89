import assert from "node:assert/strict";
import { test } from "node:test";
import { Entitled, verifyWebhook } from "entitled/server";

import { eventually, type Received, SECRET, serve, SIGN_IN, signIn, startInbox, startService, TOKEN } from "./stage.js";

const requestWith = (headers: Record<string, string>) => new Request("https://api.example/chat", { headers });

test("the gate tells a payer, a non-payer, a stranger and an outage apart", async (t) => {
  const { entitled, link, keys, control } = await startService(t, { ...SIGN_IN, LIMITS__UNCACHED_PER_MINUTE: "1" });
  const ask = async (headers: Record<string, string>, name = "pro") => {
    const admission = await entitled.gate(requestWith(headers), name);
    return [admission.access, "response" in admission ? admission.response.status : 200, admission.customer_id];
  };
  const as = async (player: string) => ({ authorization: `Bearer ${await signIn(player)}` });
  const byKeys = async (account: string) => ({ "entitled-keys": (await keys(account)).join() });

  const answer = (await link("zoë/1", "active")).get("pro");
  assert(answer.access === "entitled");
  const { status, entitled_until, period_end } = answer.verdict;
  const expected = { access: "entitled", customer_id: "zoë/1", status, entitled_until, period_end };
  assert.deepEqual(await entitled.gate(requestWith(await as("zoë/1")), "pro"), expected);
  assert.deepEqual(await entitled.gate({ headers: await as("zoë/1") }, "pro"), expected);
  assert.deepEqual(await ask(await as("new")), ["not_entitled", 403, "new"]);
  assert.deepEqual(await ask(await as("new"), "por"), ["unknown", 503, null]);
  assert.deepEqual(await ask({ "entitled-customer": "zoe" }), ["unauthenticated", 401, null]);

  const { customer_id: guest, token = "" } = await entitled.check(await keys("trial"), { token: true });
  assert.deepEqual(await ask({ authorization: `Bearer ${token}` }), ["entitled", 200, guest]);
  assert.deepEqual(await ask(await byKeys("trial")), ["entitled", 200, guest]);
  assert.deepEqual(await ask(await byKeys("none")), ["not_entitled", 403, null], "no rate limit is shared");
  await control("PUT faults", [{ api: "recurrences", status: 503 }]);
  assert.deepEqual(await ask(await byKeys("none")), ["unknown", 503, null]);
});

test("a proxy's own 200, 401 or 403 is not the gate's answer", async (t) => {
  const statuses = [200, 401, 403];
  const url = await serve(t, () => new Response("<html>", { status: statuses.shift() }));
  while (statuses.length > 0) {
    const admission = await new Entitled({ url, token: TOKEN }).gate(requestWith({}), "pro");
    assert.equal(admission.access === "unknown" && admission.error.code, "invalid_reply");
  }
});

test("a webhook is verified from any library's headers, as text or bytes", async (t) => {
  const { url, deliveries } = await startInbox(t);
  const { link } = await startService(t, { WEBHOOKS__ALL__URL: url, WEBHOOKS__ALL__SECRETS: SECRET });
  await link("a", "trial");
  await eventually("it is delivered", async () => (await deliveries()).length > 0);
  const [{ body, headers }] = (await deliveries()) as [Received];

  const bytes = new TextEncoder().encode(body);
  const anotherLibrarys = { get: (name: string) => headers[name] ?? null };
  const capitals = Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toUpperCase(), value]));
  for (const payload of [body, bytes, bytes.slice().buffer]) {
    for (const all of [headers, capitals, new Headers(headers), anotherLibrarys]) {
      assert.equal(verifyWebhook(payload, all, SECRET).data.customer_id, "a");
    }
  }
  assert.throws(() => verifyWebhook(body.replace('"a"', '"b"'), headers, SECRET), { code: "invalid_webhook" });
  assert.throws(() => verifyWebhook(JSON.parse(body) as string, headers, SECRET), /express.raw/);
});
