// The page. Electron's preload script gives it `window.entitled`; in a browser, it makes a client of its own.
import type { Advice, Answer, Bridge, Offer, Purchase, RefreshOutcome } from "entitled/client";

declare global {
  interface Window {
    entitled?: Bridge;
  }
}

const PLANS = ["9NSIMPRO0001", "9NSIMPRO0012"];
const PERIODS: Partial<Record<string, string>> = { P1W: "week", P1M: "month", P1Y: "year" };
const ADVICE: Record<Advice, string> = {
  none: "",
  offer: "Get Pro here. If you have paid, sign in to the Microsoft Store with that account, and restore.",
  mend_payment: "Your last payment has failed. Please check your payment method.",
  sign_in_to_store: "Please sign in to the Microsoft Store.",
  contact_support: "Something is wrong on our side. Please send this to our support:",
  try_later: "We could not check your purchases just now. We will try again.",
};
const BY_STATUS: Partial<Record<string, string>> = {
  pending: "Your Pro has not started yet.",
  claimed: "Another profile uses this purchase. If it is yours, please send this to our support:",
};
const OUTCOMES: Record<RefreshOutcome, string> = {
  gained: "Your purchase is restored.",
  nothing_new: "The Store lists nothing new.",
  postponed: "We will look again in a moment.",
  failed: "We could not check your purchases.",
};

const PURCHASES: Record<Purchase["outcome"], string> = {
  bought: "Thank you!",
  already_owned: "You have this plan already.",
  cancelled: "",
  failed: "We could not confirm the purchase. If you were charged, Pro will unlock by itself.",
};

const entitled = window.entitled ?? (await (await import("./in-browser.js")).start());
const part = (id: string) => document.getElementById(id) as HTMLElement;

async function show({ isEntitled, advice, verdict }: Answer) {
  part("count").toggleAttribute("disabled", !isEntitled);
  part("advice").textContent = BY_STATUS[verdict?.status ?? ""] ?? ADVICE[advice];
  if (verdict?.paying_twice) warn("You are paying for two plans. Cancel the one that you do not need.");
  else if (part("buy-anyway").hidden) part("warning").hidden = true;
  part("diagnostics").textContent = advice === "contact_support" ? await entitled.diagnostics() : "";
}

function warn(text: string, buyAnyway?: () => void) {
  part("warning-text").textContent = text;
  part("buy-anyway").hidden = !buyAnyway;
  part("buy-anyway").onclick = buyAnyway ?? null;
  part("warning").hidden = false;
}

async function showOffers() {
  const { offers, problem } = await entitled.offers(PLANS);
  part("offers").replaceChildren(...offers.map(buttonFor));
  if (problem) part("offers").textContent = "We could not get the prices. Restore purchases to try again.";
}

function buttonFor({ storeId, title, price, period, trial }: Offer): HTMLElement {
  const button = document.createElement("button");
  const each = PERIODS[period ?? ""];
  button.textContent = `${title}: ${price}${each ? ` a ${each}` : ""}${trial ? ", after a free trial" : ""}`;
  button.onclick = () => warnOrBuy(storeId);
  return button;
}

// The Store has no change of plan, so the old one goes on renewing until the player cancels it.
async function warnOrBuy(storeId: string) {
  const plans = await entitled.overlappingPlans(storeId);
  const buyAnyway = () => void buy(storeId);
  if (plans === null)
    warn("We could not check whether you have a plan already. If so, you would pay twice.", buyAnyway);
  else if (plans.length > 0) warn("Your current plan would go on renewing, so you would pay twice.", buyAnyway);
  else await buy(storeId);
}

async function buy(storeId: string) {
  part("warning").hidden = part("buy-anyway").hidden = true;
  part("result").textContent = "Waiting for the Store…";
  const { outcome, problem, advice } = await entitled.buy(storeId);
  const more = problem === "not_shown_yet" ? "Pro will unlock in a moment." : ADVICE[advice];
  part("result").textContent = `${PURCHASES[outcome]} ${outcome === "failed" && advice === "try_later" ? "" : more}`;
  await show(await entitled.get("pro"));
}

part("count").onclick = () => {
  const words = (part("note") as HTMLTextAreaElement).value.match(/\S+/g) ?? [];
  part("result").textContent = `${words.length} words`;
};
part("restore").onclick = async () => {
  part("result").textContent = "Asking the Store…";
  part("result").textContent = OUTCOMES[await entitled.refresh()];
  await showOffers();
};
entitled.onChange((entitlement, answer) => {
  if (entitlement === "pro") void show(answer);
});
await show(await entitled.get("pro"));
await showOffers();
