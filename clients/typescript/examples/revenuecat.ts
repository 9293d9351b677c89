// Copies our verdicts on `pro` into RevenueCat. Run it every minute. It has not met RevenueCat, only a stand-in.
import { setTimeout as sleep } from "node:timers/promises";
import { Entitled, EntitledError } from "entitled/server";
import pg from "pg";

const {
  ENTITLED_URL = "",
  ENTITLED_TOKEN = "",
  DATABASE_URL,
  REVENUECAT_KEY = "",
  REVENUECAT_ENTITLEMENT,
} = process.env;
// Such as https://api.revenuecat.com/v2/projects/proj1ab2c3d4
const { REVENUECAT_PROJECT_URL = "" } = process.env;
const entitled = new Entitled({ url: ENTITLED_URL, token: ENTITLED_TOKEN });
const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const YEAR = 365 * 24 * HOUR;

const db = new pg.Client({ connectionString: DATABASE_URL });
await db.connect();
// One run at a time, so that each customer's calls go in order.
const { rowCount: hasTurn } = await db.query("SELECT WHERE pg_try_advisory_lock(hashtext('revenuecat'))");
if (!hasTurn) process.exit();
await db.query(`CREATE TABLE IF NOT EXISTS bridge_cursor (id int PRIMARY KEY, cursor text);
  CREATE TABLE IF NOT EXISTS bridged (
    player text PRIMARY KEY, sure_until float8 DEFAULT 0, maybe_until float8 DEFAULT 0, due_at float8 DEFAULT 0)`);

/** A reply can be lost. So there are two ends: the one that RevenueCat surely has, and the latest that it may have. */
interface Bridged {
  player: string;
  sure_until: number;
  maybe_until: number;
}

async function note({ player, sure_until, maybe_until }: Bridged) {
  const update = "UPDATE bridged SET sure_until = $2, maybe_until = $3 WHERE player = $1";
  await db.query(update, [player, sure_until, maybe_until]);
}

function fail(what: string, error: unknown) {
  console.error(what, error);
  process.exitCode = 1;
}

async function call(player: string, action: string, more: object = {}) {
  // RevenueCat allows 480 of these a minute.
  await sleep(MINUTE / 480);
  const response = await fetch(`${REVENUECAT_PROJECT_URL}/customers/${encodeURIComponent(player)}/actions/${action}`, {
    method: "POST",
    headers: { authorization: `Bearer ${REVENUECAT_KEY}`, "content-type": "application/json" },
    body: JSON.stringify({ entitlement_id: REVENUECAT_ENTITLEMENT, ...more }),
    signal: AbortSignal.timeout(15_000),
  });
  const text = await response.text();
  if (!response.ok) throw new Error(`RevenueCat gave ${response.status}: ${text}`);
}

/** Sends the verdict as it is now, and never the one in an event, which may be outdated. */
async function bridge({ player, sure_until, maybe_until }: Bridged) {
  const answer = await entitled.read(player, "pro", { passive: true });
  // Not a no, so nothing is revoked.
  if (answer.access === "unknown") throw answer.error;
  if (answer.access === "not_entitled") {
    await note({ player, sure_until: 0, maybe_until });
    // A revoke may also end what support has granted there, so it is sent only while our own grant may run.
    if (maybe_until > Date.now()) await call(player, "revoke_granted_entitlement");
    await db.query("DELETE FROM bridged WHERE player = $1", [player]);
    return;
  }
  const { entitled_until } = answer.verdict;
  const until = entitled_until === null ? Date.now() + YEAR : Date.parse(entitled_until);
  if (until > sure_until) {
    // An end within 2 hours of the current one is ignored, and the player would be locked out that much early.
    const end = until > maybe_until ? Math.max(until, maybe_until + 2 * HOUR + MINUTE) : maybe_until;
    await note({ player, sure_until, maybe_until: end });
    await call(player, "grant_entitlement", { expires_at: end });
    await note({ player, sure_until: end, maybe_until: end });
  }
  // No event fires when a lease moves on, as with Game Pass. So look again before it comes.
  const dueAt = Math.max(until - HOUR, Date.now() + 5 * MINUTE);
  await db.query("UPDATE bridged SET due_at = $2 WHERE player = $1", [player, dueAt]);
}

/** An event only says whom to look at. */
async function readFeed() {
  const [saved] = (await db.query<{ cursor: string }>("SELECT cursor FROM bridge_cursor")).rows;
  for await (const { event, cursor } of entitled.events({ after: saved?.cursor })) {
    if (
      (event.type === "entitlement.changed" && event.data.entitlement === "pro") ||
      event.type === "customer.erased"
    ) {
      await db.query("INSERT INTO bridged VALUES ($1) ON CONFLICT (player) DO UPDATE SET due_at = 0", [
        event.data.customer_id,
      ]);
    }
    await db.query("INSERT INTO bridge_cursor VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET cursor = $1", [cursor]);
  }
}

// Those who are due must not lapse because the feed has failed.
await readFeed().catch(async (error: unknown) => {
  fail("the feed", error);
  // After a restore, or a month without a run: start over, and look at everyone.
  if (error instanceof EntitledError && error.code === "cursor_expired")
    await db.query("DELETE FROM bridge_cursor; UPDATE bridged SET due_at = 0");
});

const due = await db.query<Bridged>("SELECT * FROM bridged WHERE due_at <= $1 ORDER BY due_at", [Date.now()]);
for (const row of due.rows) {
  // One who fails stays due, and holds up no other.
  await bridge(row).catch((error: unknown) => {
    fail(JSON.stringify(row.player), error);
  });
}
await db.end();
