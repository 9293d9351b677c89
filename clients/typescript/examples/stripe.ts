// Turns what has been paid at Stripe into named grants of `pro`.
import { Entitled } from "entitled/server";
import express from "express";
import Stripe from "stripe";

const { ENTITLED_URL = "", ENTITLED_TOKEN = "", STRIPE_KEY = "", STRIPE_WEBHOOK_SECRET = "", PORT } = process.env;
const { STRIPE_PRODUCT, STRIPE_URL = "https://api.stripe.com" } = process.env;
// Without it, every payer would be taken for the buyer of something else.
if (!STRIPE_PRODUCT) throw new Error("Set STRIPE_PRODUCT to the id of the product that gives pro, such as prod_123.");
const entitled = new Entitled({ url: ENTITLED_URL, token: ENTITLED_TOKEN });
const { hostname: host, port, protocol } = new URL(STRIPE_URL);
const stripe = new Stripe(STRIPE_KEY, { host, port: port || 443, protocol: protocol === "http:" ? "http" : "https" });
// How long a plan that is to renew outlasts what was paid. A card's retries and a bank debit take up to two weeks.
const GRACE = 14 * 86_400;
const iso = (seconds: number) => new Date(seconds * 1000).toISOString();

/** By a full refund, or a dispute that is open or lost. Neither changes the subscription's status. */
async function isTakenBack(invoice: string): Promise<boolean> {
  for await (const { payment } of stripe.invoicePayments.list({ invoice, status: "paid" })) {
    const { payment_intent } = payment;
    if (typeof payment_intent !== "string") continue;
    const charges = await stripe.charges.list({ payment_intent });
    const disputes = await stripe.disputes.list({ payment_intent });
    if (charges.data.some((charge) => charge.refunded)) return true;
    if (disputes.data.some(({ status }) => !/^(won|prevented|warning_)/.test(status))) return true;
  }
  return false;
}

/** Goes by the invoices, newest first. The subscription's own period moves on whether or not it is paid. */
async function paidUntil(subscription: Stripe.Subscription) {
  let hasTakenBack = false;
  for await (const { id, lines } of stripe.invoices.list({ subscription: subscription.id, status: "paid" })) {
    const own = lines.data.filter(
      (line) => line.amount >= 0 && line.pricing?.price_details?.product === STRIPE_PRODUCT,
    );
    if (own.length === 0) continue;
    if (!(await isTakenBack(id))) return { end: Math.max(...own.map((it) => it.period.end)), hasTakenBack };
    hasTakenBack = true;
  }
  return { end: subscription.start_date, hasTakenBack };
}

async function periodOf(subscription: Stripe.Subscription) {
  const { status, cancel_at, cancel_at_period_end, ended_at, pause_collection } = subscription;
  // Stripe credits what was left of the old plan to the new one.
  if (!subscription.items.data.some(({ price }) => price.product === STRIPE_PRODUCT))
    return { until: iso(subscription.start_date) };
  const { end: paidEnd, hasTakenBack } = await paidUntil(subscription);
  const end = Math.max(paidEnd, subscription.trial_end ?? 0);
  const isBilled = ["active", "trialing", "past_due"].includes(status) && !pause_collection;
  const will_renew = isBilled && !cancel_at_period_end && (cancel_at ?? Infinity) > end;
  const until = Math.min(end + (will_renew && !hasTakenBack ? GRACE : 0), ended_at ?? cancel_at ?? Infinity);
  return { until: iso(until), period_end: iso(Math.min(end, until)), will_renew };
}

const app = express();
// Send it customer.subscription.*, invoice.paid, charge.refunded and charge.dispute.*. After a 500, Stripe sends again.
app.post("/stripe", express.raw({ type: "*/*" }), async (request, response) => {
  const signature = request.get("stripe-signature") ?? "";
  const event = Stripe.webhooks.constructEvent(request.body as Buffer, signature, STRIPE_WEBHOOK_SECRET);
  // An event only says whom to look at, so neither its order nor its API version matters.
  const about = event.data.object as { customer?: string | null; charge?: string };
  const customer = about.customer ?? (about.charge && (await stripe.charges.retrieve(about.charge)).customer);
  // Taken before the look, so that of two at once, the one that looked later counts.
  const version = Date.now();
  const subscriptions = typeof customer === "string" ? stripe.subscriptions.list({ customer, status: "all" }) : [];
  for await (const subscription of subscriptions) {
    // Set it at checkout, in subscription_data.metadata, and only for the subscriptions that are about this app.
    const player = subscription.metadata.player_id;
    // An incomplete one is a checkout that has not been paid.
    if (!player || subscription.status.startsWith("incomplete")) continue;
    // A name for each subscription, or the end of an old one could overwrite the one that replaced it.
    const grant = { ...(await periodOf(subscription)), reason: `Stripe subscription, ${subscription.status}`, version };
    await entitled.setNamedGrant(player, "pro", `stripe-${subscription.id}`, grant);
  }
  response.sendStatus(204);
});
app.listen(Number(PORT), "127.0.0.1");
