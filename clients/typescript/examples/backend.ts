// Keeps a wallet in PostgreSQL. The service needs `consumables.finish_pending = true`.
import { randomUUID } from "node:crypto";
import { Entitled, verifyWebhook } from "entitled/server";
import express from "express";
import pg from "pg";

// What one unit in the Store is worth. Microsoft's usual "500 coins" is sold as a quantity of 1.
const COINS: Record<string, number> = { "9NSIMGEM0001": 500, "9NSIMUNIT001": 20 };
const { ENTITLED_URL = "", ENTITLED_TOKEN = "", WEBHOOK_SECRET = "", DATABASE_URL, PORT } = process.env;
const entitled = new Entitled({ url: ENTITLED_URL, token: ENTITLED_TOKEN });
const db = new pg.Pool({ connectionString: DATABASE_URL }).on("error", console.error);

// A wallet is the sum of its entries. Of two with one key the later counts, so repeats and order do not matter.
await db.query(`CREATE TABLE IF NOT EXISTS wallet (key text PRIMARY KEY, player text, coins bigint, version bigint);
  CREATE TABLE IF NOT EXISTS merges (former text PRIMARY KEY, player text)`);
const BALANCE = `WITH RECURSIVE ids(id) AS (SELECT $1::text UNION SELECT former FROM merges JOIN ids ON player = id)
  SELECT coalesce(sum(coins), 0)::int AS coins FROM wallet JOIN ids ON player = id`;
async function enter(key: string, player: string, product: string, units: number, version = 0) {
  const worth = COINS[product];
  if (worth === undefined) throw new Error(`Add ${product} to COINS. Its event will come again.`);
  const replace = "ON CONFLICT (key) DO UPDATE SET coins = $3, version = $4 WHERE wallet.version < $4";
  await db.query(`INSERT INTO wallet VALUES (lower($1), $2, $3, $4) ${replace}`, [key, player, units * worth, version]);
}

const app = express();
app.post("/redeem", async (request, response) => {
  // The gate says who is calling, whether or not they have pro.
  const { access, customer_id: player } = await entitled.gate(request, "pro");
  // Without an id, they have bought nothing, or that could not be found out. Never show it as a balance of 0.
  if (!player) return response.status(access === "unauthenticated" ? 401 : 503).json({ coins: null });
  // Without an answer, the coins stay in the Store until next time.
  for (const [product_id, quantity] of (await entitled.balances(player).catch(console.error)) ?? []) {
    if (quantity === 0 || !(product_id in COINS)) continue;
    // If this process dies here, the event still credits the coins.
    const result = await entitled.consume(player, { product_id, quantity, tracking_id: randomUUID() });
    if (result.outcome === "spent") await enter(result.consumed.tracking_id, player, product_id, quantity);
  }
  return response.json((await db.query(BALANCE, [player])).rows[0]);
});

app.post("/events", express.raw({ type: "*/*" }), async (request, response) => {
  const { type, data } = verifyWebhook(request.body as Buffer, request.headers, WEBHOOK_SECRET);
  if (type === "consumable.consumed") await enter(data.tracking_id, data.customer_id, data.product_id, data.quantity);
  if (type === "customer.merged" && !data.from_remains)
    await db.query("INSERT INTO merges VALUES ($1, $2) ON CONFLICT DO NOTHING", [data.from, data.customer_id]);
  if (type === "purchase.refunded" && data.customer_id !== null) {
    const isTaken = data.event_state === "Revoked";
    // A developer-managed unit comes back in the Store, and not in the wallet.
    const isGivenBack = data.event_state === "ChargebackReversal" && data.product_type === "Consumable";
    for (const { tracking_id, quantity } of isTaken || isGivenBack ? data.spent : []) {
      const key = [tracking_id, data.order_id, data.line_item_id].join();
      await enter(key, data.customer_id, data.product_id ?? "", isTaken ? -quantity : 0, data.version);
    }
  }
  response.sendStatus(204);
});
app.listen(Number(PORT), "127.0.0.1");
