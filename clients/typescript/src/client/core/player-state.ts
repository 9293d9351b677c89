// All that is known of one player at one service, and the answers that follow from it.

import type { Account } from "./account.js";
import { adviceFor } from "./answer.js";
import type { Failure } from "./failure.js";
import type { JsonObject } from "./json.js";
import type { Options } from "./options.js";
import type { Reply } from "./reply.js";
import { ServiceClock } from "./service-clock.js";
import { always, answerOf, type TimedAnswer, unknown } from "./shown-answers.js";
import { type SignedToken, signedToken } from "./signed-token.js";

/** A captive portal gives the second, and a sign-in that cannot renew its token the third. */
const SIGNS_OF_NO_NETWORK = ["no_connection", "invalid_reply", "unauthenticated"];

export class PlayerState {
  /** The newest last. */
  accounts: Account[] = [];
  /** With a sign-in. */
  token = signedToken(null);
  readonly clock: ServiceClock;
  readonly #options: Options;

  constructor(options: Options) {
    this.#options = options;
    this.clock = new ServiceClock(options.clock);
  }

  toJson(): JsonObject {
    return { clock: this.clock.toJson(), token: this.token.text, accounts: this.accounts.map((it) => it.toJson()) };
  }

  take(account: Account, reply: Reply): void {
    const now = this.clock.now();
    for (const [name, verdict] of reply.verdicts) {
      if (account.verdicts.get(name)?.outdates(verdict, now)) reply.doubt(name);
    }
    account.take(reply, now + this.#options.offlineDays * 24 * 3600);
  }

  /** Who the player is to the service. By key, that goes by the newest Store account that grants anything. */
  credentials(): { customerId: string | null; token: SignedToken } {
    if (this.#options.playerToken) return { customerId: this.token.customer, token: this.token };
    const now = this.clock.now();
    const account = this.accounts.findLast((it) => it.grantsAnythingAt(now)) ?? this.accounts.at(-1);
    return { customerId: account?.guestId ?? null, token: account?.token ?? signedToken(null) };
  }

  grantsAnything(): boolean {
    const now = this.clock.now();
    return this.accounts.some((account) => account.grantsAnythingAt(now));
  }

  /** Whether the player may be a payer who is locked out only since the `latest` round did not reach the service. */
  waitsForTheNetwork({ problem = "" }: Reply, mayHaveBought: boolean): boolean {
    if (!SIGNS_OF_NO_NETWORK.includes(problem)) return false;
    if (mayHaveBought) return true;
    const now = this.clock.now();
    const verdicts = this.accounts.flatMap((account) => [...account.verdicts.values()]);
    if (verdicts.length === 0) return problem === "no_connection";
    return verdicts.some((saved) => saved.verdict.entitled && !saved.isYesAt(now));
  }

  /** `latest` is about the Store account that is signed in now. */
  answers(latest: Reply): Map<string, TimedAnswer> {
    const names = [...this.accounts.flatMap((account) => [...account.verdicts.keys()]), ...latest.undecided.keys()];
    return new Map(names.map((name) => [name, this.#answerFor(name, latest.failureWith(name))]));
  }

  #answerFor(entitlement: string, latestFailure: Failure | undefined): TimedAnswer {
    const rankOf = (account: Account) => account.verdicts.get(entitlement)?.rank ?? -3;
    const best = this.accounts.toSorted((one, other) => rankOf(one) - rankOf(other)).at(-1);
    const saved = best?.verdicts.get(entitlement);
    if (!saved) return always(unknown(latestFailure));

    const failure = latestFailure ?? best?.lastReply?.failureWith(entitlement);
    const advice = adviceFor(saved.verdict);
    if (saved.verdict.entitled) {
      const yes = answerOf("entitled", advice, saved, failure);
      const afterwards = answerOf("unknown", failure?.advice ?? "try_later", saved, failure);
      return (now) => (now < saved.standsUntil ? yes : afterwards);
    }
    if (!failure) return always(answerOf("not_entitled", advice, saved, failure));

    // The player may have paid since, so a no that cannot be confirmed is not given as one. But a player whom
    // the service knows by their sign-in need not use the Store at all, and can be advised without a key.
    const onlyLacksKeys = this.#options.playerToken !== undefined && saved.isFresh && failure.problem === "key_empty";
    return always(answerOf("unknown", onlyLacksKeys ? advice : failure.advice, saved, failure));
  }
}
