// The answers that the app sees. Each stays the same object until the next round, as React's stores need.

import type { SavedVerdict } from "./account.js";
import type { Access, Advice, Answer } from "./answer.js";
import type { Failure } from "./failure.js";

/** A yes runs out by itself. */
export type TimedAnswer = (now: number) => Answer;

export function always(answer: Answer): TimedAnswer {
  return () => answer;
}

export function answerOf(
  access: Access,
  advice: Advice,
  saved: SavedVerdict | null,
  failure: Failure | undefined,
): Answer {
  return Object.freeze({
    isEntitled: access === "entitled",
    access,
    advice,
    verdict: saved?.verdict ?? null,
    isFresh: saved?.isFresh ?? false,
    problem: failure?.problem ?? null,
    cause: failure?.cause ?? null,
  });
}

export function unknown(failure: Failure | undefined): Answer {
  return answerOf("unknown", failure?.advice ?? "none", null, failure);
}

/** Since a page can ask for any text. */
const MOST_WATCHED = 1000;

export class ShownAnswers {
  #answers = new Map<string, TimedAnswer>();
  #forOtherNames = unknown(undefined);
  readonly #told = new Map<string, string>();

  get names(): string[] {
    return [...this.#answers.keys()];
  }

  get(entitlement: string, now: number): Answer {
    return this.#answers.get(entitlement)?.(now) ?? this.#forOtherNames;
  }

  /** A first launch that fails learns no names, and whoever has asked for one must still hear what to tell the player. */
  watch(entitlement: string): void {
    if (!this.#told.has(entitlement) && this.#told.size < MOST_WATCHED)
      this.#told.set(entitlement, lookOf(unknown(undefined)));
  }

  show(all: Map<string, TimedAnswer>, ofOtherNames: Failure | undefined): void {
    this.#answers = all;
    this.#forOtherNames = unknown(ofOtherNames);
  }

  /** A yes is shown at once. A no waits for the end of the round, since other keys may yet grant. */
  showGains(all: Map<string, TimedAnswer>, now: number): void {
    for (const [name, answerAt] of all) {
      if (answerAt(now).isEntitled && !this.get(name, now).isEntitled) this.#answers.set(name, answerAt);
    }
  }

  /** What the player has. A purchase or a mended payment adds to it. */
  holdings(now: number): string[] {
    return this.names.flatMap((name) => {
      const { isEntitled, advice, verdict } = this.get(name, now);
      if (!isEntitled) return [];
      const holding = `${name} ${verdict?.purchase_id ?? ""}`;
      return advice === "mend_payment" ? [holding] : [holding, `${holding} paid`];
    });
  }

  hasGainedOver(holdings: string[], now: number): boolean {
    return this.holdings(now).some((holding) => !holdings.includes(holding));
  }

  /** The answers that have changed since the last call. */
  takeChanges(now: number): [string, Answer][] {
    const changes: [string, Answer][] = [];
    for (const name of new Set([...this.names, ...this.#told.keys()])) {
      const answer = this.get(name, now);
      const look = lookOf(answer);
      if (look !== this.#told.get(name)) changes.push([name, answer]);
      this.#told.set(name, look);
    }
    return changes;
  }
}

/** Listeners hear of a change in this. */
function lookOf({ access, advice, problem, verdict }: Answer): string {
  const shown = [verdict?.status, verdict?.period_end, verdict?.will_renew, verdict?.paying_twice];
  return JSON.stringify([access, advice, problem, ...shown]);
}
