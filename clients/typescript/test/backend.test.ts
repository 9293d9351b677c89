import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { verifyWebhook } from "entitled/server";
import pg from "pg";

import {
  DATABASE_URL,
  eventually,
  forward,
  GEMS,
  type Received,
  SECRET,
  serve,
  SIGN_IN,
  signIn,
  startExample,
  startInbox,
  startService,
} from "./stage.js";

test("the backend is under 60 lines", () => {
  assert(readFileSync("examples/backend.ts", "utf8").trimEnd().split("\n").length < 60);
});

test("the wallet is right whatever is lost, repeated or reordered", async (t) => {
  const inbox = await startInbox(t);
  const deliveries = await inbox.deliveries();
  const { url, link, control, entitled } = await startService(t, {
    ...SIGN_IN,
    WEBHOOKS__WALLET__URL: inbox.url,
    WEBHOOKS__WALLET__SECRETS: SECRET,
    WEBHOOKS__WALLET__TYPES: "consumable.consumed, purchase.refunded, customer.merged",
    CONSUMABLES__FINISH_PENDING: "true",
    CONSUMABLES__PRODUCTS: `${GEMS}, 9NSIMUNIT001`,
    REFUNDS__POLL: "1s",
  });
  let repliesToLose = 0;
  let isDown = false;
  const proxy = await serve(t, async (request) => {
    const reply = await forward(url + request.url, request);
    return isDown || (request.url.endsWith("/consume") && repliesToLose-- > 0) ? "drop" : reply;
  });
  const backend = await startExample(t, "backend", { ENTITLED_URL: proxy, WEBHOOK_SECRET: SECRET });
  const post = (headers: Record<string, string>) => fetch(`${backend}/redeem`, { method: "POST", headers });
  const as = async (player: string) => post({ authorization: `Bearer ${await signIn(player)}` });
  const redeem = async (player = "amber") => ((await (await as(player)).json()) as { coins: number }).coins;

  assert.equal((await post({ "x-player": "amber", "entitled-customer": "amber" })).status, 401);
  isDown = true;
  assert.equal((await as("amber")).status, 503);
  isDown = false;

  await control("PUT accounts/amber");
  const buy = async (order: object) =>
    (await control<{ order_id: string }>("POST accounts/amber/orders", order)).order_id;
  const [lost, disputed, kept] = [await buy({ quantity: 1 }), await buy({ quantity: 70 }), await buy({ quantity: 30 })];
  const unit = await buy({ product_id: "9NSIMUNIT001", product_kind: "UnmanagedConsumable" });
  await link("amber", "amber");
  repliesToLose = 2;
  assert.equal(await redeem(), 101 * 500 + 20);
  // As if the backend had died before it heard the reply.
  await buy({ quantity: 8000 });
  await entitled.consume("amber", { product_id: GEMS, quantity: 8000, tracking_id: crypto.randomUUID() });

  let told = 3;
  for (const [orderId, productId, eventState] of [
    [lost, GEMS, "Revoked"],
    [disputed, GEMS, "Revoked"],
    [disputed, GEMS, "ChargebackReversal"],
    [kept, GEMS, "Refunded"],
    [unit, "9NSIMUNIT001", "Revoked"],
    [unit, "9NSIMUNIT001", "ChargebackReversal"],
  ]) {
    await control("POST refunds", { data: { orderId, productId, eventState } });
    await eventually(
      "it is read",
      async () => (await control<{ queued_refunds: number }>("GET stats")).queued_refunds === 0,
    );
    told++;
  }
  await eventually("all are delivered", () => deliveries.length === told);

  const db = new pg.Client({ connectionString: DATABASE_URL });
  await db.connect();
  t.after(() => db.end());
  const version = ({ body, headers }: Received) => verifyWebhook(body, headers, SECRET).data.version;
  const inOrder = deliveries.toSorted((one, other) => version(one) - version(other));
  for (const order of [inOrder, inOrder.toReversed(), [...inOrder, ...inOrder.toReversed()]]) {
    for (const delivery of order) assert.equal((await forward(`${backend}/events`, delivery)).status, 204);
    assert.deepEqual((await db.query("SELECT sum(coins)::int FROM wallet")).rows, [{ sum: (70 + 30 + 8000) * 500 }]);
    await db.query("DELETE FROM wallet");
  }
  for (const delivery of inOrder) await forward(`${backend}/events`, delivery);
  assert.equal(await redeem(), 8100 * 500 + 20, "the unit that was restored in the Store is credited again");

  await db.query("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE query LIKE 'WITH RECURSIVE%'");
  await eventually("it outlives its connections", async () => (await as("amber")).ok);

  const [first] = inOrder;
  assert(first);
  const forged = { ...first, body: first.body.replace('"quantity":', '"quantity":9') };
  assert.throws(() => verifyWebhook(forged.body, forged.headers, SECRET), { code: "invalid_webhook" });
  assert.equal((await forward(`${backend}/events`, forged)).ok, false);

  await entitled.merge("account", { from: "amber", reason: "signed in" });
  await eventually("the merge is delivered", () => deliveries.some(({ body }) => body.includes("customer.merged")));
  for (const delivery of deliveries) await forward(`${backend}/events`, delivery);
  assert.deepEqual([await redeem("account"), await redeem("amber")], [8100 * 500 + 20, 8100 * 500 + 20]);
});
