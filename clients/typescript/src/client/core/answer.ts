// What the app is told. All of it is plain data, so that it can cross to another process.

import type { components } from "../../api.js";

/** A definite yes or no, as the service gave it. A later service may add statuses and sources. */
export type Verdict = Readonly<components["schemas"]["Verdict"]>;

/** A subscription, or a plan that you sold elsewhere, which will renew. */
export type Plan = Readonly<components["schemas"]["RenewingPlan"]>;

/** `unknown` is never a no. */
export type Access = "entitled" | "not_entitled" | "unknown";

/** What to tell the player. */
export type Advice = "none" | "offer" | "mend_payment" | "sign_in_to_store" | "contact_support" | "try_later";

export type RefreshOutcome = "gained" | "nothing_new" | "postponed" | "failed";

export interface Answer {
  /** Whether to let the player in. False is not always a no: see `access`. */
  readonly isEntitled: boolean;
  readonly access: Access;
  readonly advice: Advice;
  /** The last that the service gave, for display. */
  readonly verdict: Verdict | null;
  /** Whether the service gave that verdict to this client. If not, it was saved earlier. */
  readonly isFresh: boolean;
  /** Why the latest attempt did not decide it, such as "key_empty". */
  readonly problem: string | null;
  /** That in English, for a log. It has no key or token. */
  readonly cause: string | null;
}

export interface Balances {
  /** By Store ID. One that is missing is not known, which is not the same as zero. */
  readonly quantities: Readonly<Record<string, number>>;
  readonly problem: string | null;
  readonly cause: string | null;
}

/** A product as the Store sells it to this player. */
export interface Offer {
  readonly storeId: string;
  readonly title: string;
  /** In the player's currency, such as "4,99 €". For a subscription, it is the price of each period after any trial. */
  readonly price: string;
  /** Of a subscription, as in ISO 8601: "P1M" is a month. Otherwise null. */
  readonly period: string | null;
  /** The free trial that this player would get, written like the period. Otherwise null. */
  readonly trial: string | null;
}

export interface Offers {
  /** In the order that was asked for, without those that the Store does not sell here. */
  readonly offers: readonly Offer[];
  readonly advice: Advice;
  readonly problem: string | null;
  readonly cause: string | null;
}

export interface Purchase {
  readonly outcome: "bought" | "already_owned" | "cancelled" | "failed";
  /** Whether the answers now have all that the product gives. If the Store is late, listeners hear of it later. */
  readonly isUnlocked: boolean;
  readonly advice: Advice;
  readonly problem: string | null;
  /** In English, with the platform's own error, for a log. */
  readonly cause: string | null;
}

export function adviceFor(verdict: Verdict): Advice {
  if (verdict.entitled && verdict.billing_issue) return "mend_payment";
  switch (verdict.status) {
    case "in_grace":
    case "on_hold":
      return "mend_payment";
    case "expired":
    case "revoked":
    case "none":
      return "offer";
    case "pending":
      return "none";
    default:
      return verdict.entitled ? "none" : "contact_support";
  }
}
