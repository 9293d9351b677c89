// When to ask next, from the replies of one round. Times are the clock's elapsed seconds.

import { Allowance } from "./allowance.js";
import { asDate } from "./json.js";
import type { PlayerState } from "./player-state.js";
import { isRefusal, type Reply } from "./reply.js";

/** A refresh makes new keys, and skips the service's cache. A follow-up only skips the cache. */
export type Occasion = "routine" | "refresh" | "follow_up";

const SHORTEST_WAIT = 5;
const LONGEST_BACK_OFF = 15 * 60;
const LONGEST_RETRY_AFTER = 60 * 60;
const USUAL_WAIT = 60 * 60;
// Nearly all periods end at the same second.
const WIDEST_JITTER = 5 * 60;
// The Store can take a while to list a purchase.
const SHORTEST_FOLLOW_UP = 20;
const FOLLOW_UP_FOR = 10 * 60;

export class Schedule {
  readonly #refreshes = new Allowance(20);
  #round = { hasFailed: false, retryAfter: 0, recheckAt: Infinity };
  #failedRounds = 0;
  #nextAt = 0;
  /** Until when the service has asked to be left alone. A refresh waits for that too. */
  #notBefore = 0;
  /** The soonest that the next round may come, if it is hurried. */
  #soonestAt = 0;
  #refreshedAt = 0;
  #followUpUntil = 0;

  takeDue(isRefreshWanted: boolean, isHurried: boolean, elapsed: number): Occasion | null {
    if (isRefreshWanted && elapsed >= this.#notBefore && this.#refreshes.tryTake(elapsed)) {
      this.#refreshedAt = elapsed;
      this.#followUpUntil = elapsed + FOLLOW_UP_FOR;
      return "refresh";
    }
    if (elapsed < (isHurried ? this.#soonestAt : this.#nextAt)) return null;
    return this.#followUpUntil > 0 ? "follow_up" : "routine";
  }

  note(reply: Reply): void {
    const round = this.#round;
    // Refused keys are replaced within the round.
    round.hasFailed ||= reply.problems.some((code) => !isRefusal(code));
    round.retryAfter = Math.max(round.retryAfter, Math.min(reply.retryAfter, LONGEST_RETRY_AFTER));
    for (const verdict of reply.verdicts.values()) {
      const at = asDate(verdict.recheck_at);
      if (at === null) continue;
      // The jitter must not outlast a yes that may have been extended.
      const room = (asDate(verdict.entitled_until) ?? Infinity) - at;
      const jitter = Math.max(SHORTEST_WAIT, Math.min(WIDEST_JITTER, room / 2));
      round.recheckAt = Math.min(round.recheckAt, at + jitter * Math.random());
    }
  }

  endRound(last: Reply, occasion: Occasion, hasGained: boolean, state: PlayerState): void {
    const { clock } = state;
    const { token } = state.credentials();
    const { hasFailed, retryAfter, recheckAt } = this.#round;
    this.#round = { hasFailed: false, retryAfter: 0, recheckAt: Infinity };
    const now = clock.now();
    const elapsed = clock.elapsed();

    const waits = [recheckAt === Infinity ? USUAL_WAIT : recheckAt - now];
    if (token.renewAt > now) waits.push(token.renewAt - now);
    if (hasGained || elapsed >= this.#followUpUntil) {
      // What a refresh has gained may be only a part of the purchase, so it is followed up once.
      this.#followUpUntil = occasion === "refresh" ? elapsed + SHORTEST_FOLLOW_UP : 0;
    }
    if (this.#followUpUntil > 0) {
      waits.push(Math.max(SHORTEST_FOLLOW_UP, (elapsed - this.#refreshedAt) / 2), this.#followUpUntil - elapsed);
    }
    this.#failedRounds = hasFailed || last.problems.length > 0 ? this.#failedRounds + 1 : 0;
    if (this.#failedRounds > 0) {
      waits.push(withJitter(Math.min(SHORTEST_WAIT * 2 ** (this.#failedRounds - 1), LONGEST_BACK_OFF)));
    }
    this.#notBefore = elapsed + retryAfter;
    this.#soonestAt = elapsed + withJitter(Math.max(retryAfter, SHORTEST_WAIT));
    this.#nextAt = Math.max(elapsed + Math.min(...waits), this.#soonestAt);
  }
}

function withJitter(wait: number): number {
  return wait * (1 + Math.random() / 2);
}
