// What the app has asked the worker for, and what has come of it.

import type { RefreshOutcome } from "./answer.js";
import type { Reply } from "./reply.js";
import type { Occasion, Schedule } from "./schedule.js";

export class Wishes {
  isAsking = true;
  /** Of the latest refresh, once the worker is no longer asking. */
  outcome: RefreshOutcome = "postponed";
  /** What the player had when the app asked for that refresh. */
  heldBefore: string[] = [];
  #isRefreshWanted = false;
  #hasResumed = false;
  #hasNoOutcomeYet = false;
  #waitingForTheEnd: (() => void)[] = [];
  #waitingForBalances: ((reply: Reply) => void)[] = [];
  #wake: (() => void) | undefined;

  wantRefresh(holdings: string[]): void {
    // One that is asked for again while it runs still reports what the first has gained.
    if (!this.#hasNoOutcomeYet) this.heldBefore = holdings;
    this.outcome = "postponed";
    this.#hasNoOutcomeYet = true;
    this.#isRefreshWanted = true;
    this.isAsking = true;
    this.#wake?.();
  }

  noteResume(): void {
    this.#hasResumed = true;
    this.#wake?.();
  }

  endRefresh(outcome: RefreshOutcome): void {
    this.outcome = outcome;
    this.#hasNoOutcomeYet = this.#isRefreshWanted;
  }

  takeDueRound(schedule: Schedule, waitsForTheNetwork: boolean, elapsed: number): Occasion | null {
    const due = schedule.takeDue(this.#isRefreshWanted, waitsForTheNetwork || this.#hasResumed, elapsed);
    if (due) this.#hasResumed = false;
    if (due === "refresh") this.#isRefreshWanted = false;
    if (due) this.isAsking = true;
    else this.settle();
    return due;
  }

  settle(): void {
    this.isAsking = false;
    for (const resolve of this.#waitingForTheEnd.splice(0)) resolve();
  }

  settled(): Promise<void> {
    return new Promise((resolve) => this.#waitingForTheEnd.push(resolve));
  }

  get wantsBalances(): boolean {
    return this.#waitingForBalances.length > 0;
  }

  wantBalances(): Promise<Reply> {
    this.#wake?.();
    return new Promise((resolve) => this.#waitingForBalances.push(resolve));
  }

  /** Gives a function that answers all who wait now. */
  takeWishForBalances(): (reply: Reply) => void {
    const waiting = this.#waitingForBalances.splice(0);
    return (reply) => {
      for (const resolve of waiting) resolve(reply);
    };
  }

  /** Resolves at the next wish. */
  next(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve));
  }
}
