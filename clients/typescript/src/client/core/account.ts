// The keys of one Store account, and what the service last said of them.

import type { Verdict } from "./answer.js";
import { asDate, asNumber, asObject, asText, type JsonObject, membersOf } from "./json.js";
import { type Reply, verdictIn } from "./reply.js";
import { signedToken } from "./signed-token.js";

/** One that could not be made is empty. */
export interface Keys {
  readonly purchase: string;
  readonly collections: string;
}

export const NO_KEYS: Keys = { purchase: "", collections: "" };

export function madeKeys(keys: Keys): string[] {
  return [keys.purchase, keys.collections].filter((key) => key !== "");
}

export class SavedVerdict {
  /** When the Store first listed nothing in place of this yes. 0 if it has not. */
  vanishedAt = 0;

  constructor(
    readonly verdict: Verdict,
    /** When a yes ends without word from the service. */
    readonly standsUntil: number,
    /** Not saved. The service gave it to this client. */
    readonly isFresh: boolean,
  ) {}

  get purchaseId(): string | null {
    return asText(this.verdict.purchase_id);
  }

  /** A no that turns into a yes without a new purchase. */
  get mayComeBack(): boolean {
    return this.verdict.status === "on_hold" || this.verdict.status === "pending";
  }

  /** Of several accounts, the yes that stands longest is shown, and then a no that may come back. */
  get rank(): number {
    if (this.verdict.entitled) return this.standsUntil;
    return this.mayComeBack ? -1 : -2;
  }

  isYesAt(now: number): boolean {
    return this.verdict.entitled && now < this.standsUntil;
  }

  /** Of two answers in one second, the yes counts as the newer. */
  isNewerThan(other: SavedVerdict): boolean {
    const later = checkedAt(this.verdict) - checkedAt(other.verdict);
    return later > 0 || (later === 0 && this.verdict.entitled && !other.verdict.entitled);
  }

  /** A replica's cache can still hold a no from before the payment. */
  outdates(given: Verdict, now: number): boolean {
    const ours = checkedAt(this.verdict);
    return this.isYesAt(now) && !given.entitled && checkedAt(given) < ours && ours <= now;
  }
}

function checkedAt(verdict: Verdict): number {
  return asDate(verdict.checked_at) ?? 0;
}

export class Account {
  readonly verdicts = new Map<string, SavedVerdict>();
  /** Not saved. None until this launch has asked. */
  lastReply: Reply | undefined;
  /** By key: the id of the account's guest, and its signed verdicts. */
  guestId: string | null = null;
  token = signedToken(null);

  constructor(
    readonly keys: Keys = NO_KEYS,
    readonly madeAt = 0,
  ) {}

  static from(value: unknown): Account {
    const json = asObject(value);
    const keys = { purchase: asText(json.purchase) ?? "", collections: asText(json.collections) ?? "" };
    const account = new Account(keys, asNumber(json.made_at));
    account.guestId = asText(json.customer_id);
    account.token = signedToken(json.token);
    for (const [name, member] of membersOf(json.verdicts)) {
      const fields = asObject(member);
      const verdict = verdictIn(fields.verdict);
      if (!verdict) continue;
      const saved = new SavedVerdict(verdict, asNumber(fields.stands_until), false);
      saved.vanishedAt = asNumber(fields.vanished_at);
      account.verdicts.set(name, saved);
    }
    return account;
  }

  get hasKeys(): boolean {
    return madeKeys(this.keys).length > 0;
  }

  grantsAnythingAt(now: number): boolean {
    return [...this.verdicts.values()].some((saved) => saved.isYesAt(now));
  }

  toJson(): JsonObject {
    const verdicts = [...this.verdicts].map(
      ([name, { verdict, standsUntil, vanishedAt }]) =>
        [name, { verdict, stands_until: standsUntil, vanished_at: vanishedAt }] as const,
    );
    const guest = { customer_id: this.guestId, token: this.token.text };
    return { ...this.keys, ...guest, made_at: this.madeAt, verdicts: Object.fromEntries(verdicts) };
  }

  /** What the reply does not decide stays as it is. */
  take(reply: Reply, endlessYesUntil: number): void {
    this.lastReply = reply;
    if ("customer_id" in reply.body) {
      // It is null for a moment if the service's database is slow.
      this.guestId = asText(reply.body.customer_id) ?? this.guestId;
      this.token = signedToken(reply.body.token);
    }
    for (const [name, verdict] of reply.verdicts) {
      this.verdicts.set(name, new SavedVerdict(verdict, asDate(verdict.entitled_until) ?? endlessYesUntil, true));
    }
  }
}
