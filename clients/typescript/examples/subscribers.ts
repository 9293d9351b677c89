// Keeps a table of who has `pro` in PostgreSQL, from the feed. Run one of it, and restart it if it stops.
import { Entitled } from "entitled/server";
import pg from "pg";

const { ENTITLED_URL = "", ENTITLED_TOKEN = "", DATABASE_URL } = process.env;
const entitled = new Entitled({ url: ENTITLED_URL, token: ENTITLED_TOKEN });
const db = new pg.Client({ connectionString: DATABASE_URL });
await db.connect();

// A player has pro WHERE until > now(). If their status is 'unconfirmed', that is not a no: ask the service.
await db.query(`CREATE TABLE IF NOT EXISTS subscribers (player text PRIMARY KEY, status text, until timestamptz);
  CREATE TABLE IF NOT EXISTS feed (id int PRIMARY KEY, cursor text)`);
const SET = "INSERT INTO subscribers VALUES ($1, $2, $3) ON CONFLICT (player) DO UPDATE SET status = $2, until = $3";
const FORGET = "DELETE FROM subscribers WHERE player = $1";

const [saved] = (await db.query<{ cursor: string }>("SELECT cursor FROM feed")).rows;
for await (const { event, cursor } of entitled.events({ after: saved?.cursor, pollMs: 1000 })) {
  const { type, data } = event;
  if (type === "entitlement.changed" && data.entitlement === "pro") {
    const { entitled: isPro, status, entitled_until } = data.verdict;
    await db.query(SET, [data.customer_id, status, isPro ? (entitled_until ?? "infinity") : null]);
  }
  if (type === "entitlement.unconfirmed" && data.entitlement === "pro") {
    await db.query(SET, [data.customer_id, "unconfirmed", null]);
  }
  // The verdicts of the id that remains come as events of their own.
  if (type === "customer.merged" && !data.from_remains) await db.query(FORGET, [data.from]);
  if (type === "customer.erased") await db.query(FORGET, [data.customer_id]);
  // Last, so that a crash repeats events and skips none.
  await db.query("INSERT INTO feed VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET cursor = $1", [cursor]);
}
