import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { type ClientOptions, EntitledClient, simulatorKeys, systemClock } from "entitled/client";

import { eventually, signIn, SIGN_IN, startService } from "./stage.js";

const [PRO, BASIC, MUSIC, DLC, GEMS] = ["9NSIMPRO0001", "9NBASIC00001", "9NMUSIC00001", "9NSIMDLC0001", "9NSIMGEM0001"];
const TIERS = {
  ENTITLEMENTS__PRO__INCLUDES: "basic",
  ENTITLEMENTS__BASIC__SUBSCRIPTIONS: BASIC,
  ENTITLEMENTS__MUSIC__SUBSCRIPTIONS: MUSIC,
};

async function openShop(t: TestContext, options: Partial<ClientOptions> = {}) {
  const service = await startService(t, { ...SIGN_IN, ...TIERS, CACHE__TTL: "0s", CACHE__EMPTY_TTL: "0s" });
  const plans = [BASIC, MUSIC].map((id) => ({ product_id: id, kind: "subscription" }));
  await service.control("PUT catalog", plans);
  const device = { secondsAhead: 0, longestTimer: 0 };
  const client = new EntitledClient({
    address: service.url,
    keys: simulatorKeys(service.simulator, "none"),
    fetch,
    store: { load: () => null, save: () => undefined, delete: () => undefined },
    clock: {
      ...systemClock,
      now: () => Date.now() + device.secondsAhead * 1000,
      timer(milliseconds) {
        device.longestTimer = Math.max(device.longestTimer, milliseconds);
        return systemClock.timer(milliseconds);
      },
    },
    ...options,
  });
  t.after(() => {
    client.stop();
  });
  await client.start();
  await client.wait();
  const stats = () => service.control<{ held: number; calls: Record<string, number> }>("GET stats");
  const buy = async (storeId: string) => {
    const { outcome, isUnlocked, advice, problem } = await client.buy(storeId);
    return [outcome, isUnlocked, advice, problem];
  };
  return { ...service, client, device, stats, buy };
}

test("a purchase unlocks before buy ends, and each other end of the dialog has its outcome", async (t) => {
  const { client, control, buy } = await openShop(t);
  await control("PUT faults", [{ api: "dialog", status: 200, body: { outcome: "cancelled" }, times: 1 }]);
  assert.deepEqual(await buy(PRO), ["cancelled", false, "none", null]);
  assert.deepEqual(await buy(PRO.toLowerCase()), ["bought", true, "none", null]);
  assert(client.get("pro").isEntitled && client.get("basic").isEntitled);
  assert.deepEqual(await buy(PRO), ["already_owned", true, "none", null]);
  assert.deepEqual(await buy(GEMS), ["bought", true, "none", null]);

  await control("PUT faults", [{ api: "dialog", status: 500, body: { hresult: "0x803F6107" } }]);
  assert.deepEqual(await buy(DLC), ["failed", false, "contact_support", "shop_failed"]);
  assert.match(client.diagnostics(), /Cannot buy 9NSIMDLC0001: .*0x803F6107: this account has no licence/);
});

test("a dialog that fails after it has taken the money still unlocks", async (t) => {
  const { client, control, buy } = await openShop(t);
  await control("PUT faults", [{ api: "dialog", status: 503, after_effect: true }]);
  assert.deepEqual(await buy(PRO), ["failed", false, "try_later", "shop_failed"]);
  await client.wait();
  assert(client.get("pro").isEntitled);
});

test("two calls open one dialog, which may stay open for days", async (t) => {
  const { control, device, stats, buy } = await openShop(t);
  await control("PUT faults", [{ api: "dialog", hold: true }]);
  const both = Promise.all([buy(PRO), buy(PRO)]);
  await eventually("the dialog is open", async () => (await stats()).held === 1);
  assert.deepEqual(await buy(DLC), ["failed", false, "try_later", "dialog_open"]);
  assert(device.longestTimer > 7 * 86_400_000);
  await control("POST release");
  assert.deepEqual(await both, Array(2).fill(["bought", true, "none", null]));
  assert.equal((await stats()).calls.dialog, 1);
});

test("a purchase that the Store lists late is waited for, and after a minute is left to the listeners", async (t) => {
  const { client, control, device, buy } = await openShop(t, { shop: () => Promise.resolve("bought") });
  const first = buy(DLC);
  await eventually("it asks", () => client.isAsking || client.get("dlc").isFresh);
  await client.wait();
  await control("POST accounts/none/durable/buy");
  const passTime = setInterval(() => (device.secondsAhead += 10), 500);
  t.after(() => {
    clearInterval(passTime);
  });
  assert.deepEqual(await first, ["bought", true, "none", null]);

  assert.deepEqual(await buy(PRO), ["bought", false, "try_later", "not_shown_yet"]);
  assert.equal(await client.overlappingPlans(BASIC), null);
  await control("POST accounts/none/subscription/buy");
  await eventually("it shows", () => client.get("pro").isEntitled);
});

test("only a plan that renews and gives the same is overlapping, and an outage is not taken for none", async (t) => {
  const { client, control, device, entitled, stop } = await openShop(t, {
    playerId: "ann",
    playerToken: () => signIn("ann"),
  });
  const beside = async (storeId: string) => {
    // So that no refresh is postponed.
    device.secondsAhead += 20;
    return (await client.overlappingPlans(storeId))?.map((plan) => plan.product_id ?? plan.grant_name);
  };
  await client.buy(BASIC);
  assert.deepEqual([await beside(MUSIC), await beside(GEMS)], [[], []]);
  await entitled.setGrant("ann", "basic", { until: null, reason: "a gift, which outlasts the plan" });
  assert.deepEqual(await beside(PRO), [BASIC]);
  await control(`POST accounts/none/subscription/cancel?product_id=${BASIC}`);
  assert.deepEqual(await beside(PRO), []);

  await entitled.setNamedGrant("ann", "pro", "stripe", { reason: "web", until: null, will_renew: true });
  assert.deepEqual(await beside(PRO), ["stripe"]);
  await control("PUT faults", [{ api: "recurrences", status: 503 }]);
  assert.equal(await beside(MUSIC), undefined);
  await stop();
  assert.equal(await client.overlappingPlans(MUSIC), null);
});

test("buy does not wait for a plan that is on hold, or one that the settings lack", async (t) => {
  const { control, buy } = await openShop(t);
  for (const verb of ["buy", "fail-payment", "run-out-of-grace"])
    await control(`POST accounts/none/subscription/${verb}`);
  assert.deepEqual(await buy(PRO), ["already_owned", false, "mend_payment", "on_hold"]);
  assert.deepEqual(await buy("9NSIMPRO0012"), ["bought", false, "contact_support", "not_listed"]);
});

test("offers come in the order asked for, and a failure has its cause", async (t) => {
  const { client, control } = await openShop(t);
  const { offers } = await client.offers([GEMS, "9NUNKNOWN001", PRO]);
  assert.deepEqual(
    offers.map((it) => `${it.title} ${it.price} ${String(it.period)}`),
    ["500 gems $1.99 null", "Pro, monthly $4.99 P1M"],
  );
  await control("PUT faults", [{ api: "offers", status: 503 }]);
  const failed = await client.offers([PRO]);
  assert.deepEqual([failed.offers, failed.advice, failed.problem], [[], "try_later", "shop_failed"]);
});

test("a key source that cannot sell says so", async (t) => {
  const { buy } = await openShop(t, { keys: () => Promise.resolve(null) });
  assert.deepEqual(await buy(PRO), ["failed", false, "contact_support", "no_shop"]);
});
