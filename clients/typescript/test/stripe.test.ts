import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import Stripe from "stripe";

import { exampleFile, serve, startExample, startService } from "./stage.js";

const DAY = 86_400;
const now = Math.floor(Date.now() / 1000);
const TOKEN = "billing-token-billing-token-billing";

/** What Stripe's API lists, cut down to the fields that the example reads. The compiler checks their names. */
interface Account {
  subscriptions: (Partial<Omit<Stripe.Subscription, "items">> & { product?: string })[];
  /** The end of each paid invoice's period, in days from now, newest first. Only the newest is refunded or disputed. */
  paid: number[];
  refunded?: boolean;
  dispute?: Stripe.Dispute.Status;
}

function answerAsStripe({ subscriptions, paid, refunded = false, dispute }: Account, { pathname, searchParams }: URL) {
  const isNewest = searchParams.get("payment_intent") === "pi_in_0";
  const lineUntil = (days: number) => {
    const pricing = { price_details: { product: "prod_pro" } };
    return { amount: 500, pricing, period: { end: now + days * DAY } };
  };
  const lists: Record<string, object[]> = {
    "/v1/subscriptions": subscriptions.map(({ product = "prod_pro", ...fields }) => {
      const usual = { id: "sub_1", status: "active", start_date: now - 400 * DAY, metadata: { player_id: "a" } };
      return { ...usual, items: { data: [{ price: { product } }] }, ...fields };
    }),
    "/v1/invoices": paid.map((days, place) => ({ id: `in_${place}`, lines: { data: [lineUntil(days)] } })),
    "/v1/invoice_payments": [{ payment: { payment_intent: `pi_${searchParams.get("invoice") ?? ""}` } }],
    "/v1/charges": [{ refunded: refunded && isNewest }],
    "/v1/disputes": dispute && isNewest ? [{ status: dispute }] : [],
  };
  const data = lists[pathname];
  return Response.json(data ? { object: "list", data, has_more: false } : { customer: "cus_1" });
}

test("the grant is what has been paid at Stripe, whichever event tells of a change", async (t) => {
  const { url, entitled } = await startService(t, {
    AUTH__SERVICES__BILLING__TOKEN: TOKEN,
    AUTH__SERVICES__BILLING__SCOPES: "grant",
  });
  let account: Account = { subscriptions: [{}], paid: [30] };
  const example = await startExample(t, "stripe", {
    ENTITLED_URL: url,
    ENTITLED_TOKEN: TOKEN,
    STRIPE_URL: await serve(t, (request) => answerAsStripe(account, new URL(request.url, url))),
    STRIPE_KEY: "sk_test_1",
    STRIPE_WEBHOOK_SECRET: "whsec_1",
    STRIPE_PRODUCT: "prod_pro",
  });
  // All in one second, and from an endpoint whose API version puts the period elsewhere.
  const send = async (type: string, object: object, secret = "whsec_1") => {
    const payload = JSON.stringify({
      object: "event",
      api_version: "2020-08-27",
      type,
      created: now,
      data: { object },
    });
    const headers = { "stripe-signature": Stripe.webhooks.generateTestHeaderString({ payload, secret }) };
    return (await fetch(`${example}/stripe`, { method: "POST", body: payload, headers })).status;
  };
  const daysLeft = async () => {
    const answer = await entitled.read("a", "pro");
    assert(answer.access !== "unknown");
    return answer.access === "entitled" ? (Date.parse(answer.verdict.entitled_until ?? "") / 1000 - now) / DAY : null;
  };
  assert.equal(await send("invoice.paid", { customer: "cus_1" }, "whsec_forged"), 500);
  assert.equal(await send("charge.refunded", { customer: null }), 204);
  assert.equal(await daysLeft(), null);

  const paused = { pause_collection: { behavior: "void", resumes_at: null } } as const;
  const cases: [string, Account, number | null][] = [
    ["a checkout that is not paid", { subscriptions: [{ status: "incomplete", start_date: now }], paid: [] }, null],
    ["another product", { subscriptions: [{ product: "prod_other", trial_end: now + DAY }], paid: [30] }, null],
    ["a trial", { subscriptions: [{ status: "trialing", trial_end: now + 7 * DAY }], paid: [] }, 21],
    ["a first bank debit on its way", { subscriptions: [{ start_date: now }], paid: [] }, 14],
    ["paid", { subscriptions: [{}], paid: [30, 0] }, 44],
    ["moved to a cheaper plan", { subscriptions: [{ product: "prod_basic" }], paid: [363] }, null],
    ["cancelling", { subscriptions: [{ cancel_at_period_end: true }], paid: [30] }, 30],
    ["paused in a paid period", { subscriptions: [paused], paid: [10] }, 10],
    ["paused since", { subscriptions: [paused], paid: [-1] }, null],
    ["past due", { subscriptions: [{ status: "past_due" }], paid: [-4] }, 10],
    ["past due for months", { subscriptions: [{ status: "past_due" }], paid: [-90] }, null],
    ["disputed, and won", { subscriptions: [{}], paid: [29, -1], dispute: "won" }, 43],
    ["disputed", { subscriptions: [{}], paid: [29, -1], dispute: "needs_response" }, null],
    ["a dispute prevented", { subscriptions: [{}], paid: [29, -1], dispute: "prevented" }, 43],
    ["only asked about", { subscriptions: [{}], paid: [29, -1], dispute: "warning_needs_response" }, 43],
    ["refunded", { subscriptions: [{}], paid: [29, -1], refunded: true }, null],
    ["replaced", { subscriptions: [{ id: "sub_2" }, { status: "canceled", ended_at: now - 5 }], paid: [365] }, 379],
  ];
  for (const [name, state, expected] of cases) {
    account = state;
    const [type, object] = state.dispute
      ? ["charge.dispute.updated", { charge: "ch_1" }]
      : ["customer.subscription.updated", { customer: "cus_1", status: "active" }];
    assert.deepEqual([await send(type, object), await daysLeft()], [204, expected], name);
  }
});

test("the Stripe example does not start without its product", () => {
  const { status, stderr } = spawnSync(process.execPath, [exampleFile("stripe")], { env: {}, encoding: "utf8" });
  assert.equal(status, 1);
  assert.match(stderr, /Error: Set STRIPE_PRODUCT/);
});
