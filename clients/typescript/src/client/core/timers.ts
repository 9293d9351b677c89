// Every wait has a limit, and ends at once when the client stops.

import { type Failure, failure } from "./failure.js";
import type { Clock, Signal } from "./host.js";
import type { Log } from "./log.js";

const LIMIT_SECONDS = 20;
/** 24 days, which is the longest that a timer of JavaScript can wait. */
export const NO_LIMIT = 24 * 24 * 3600;

export class TimedOut extends Error {
  constructor() {
    super(`No answer within ${LIMIT_SECONDS} s.`);
  }
}

/** The text is empty if it failed. */
export interface Outcome {
  text: string;
  failure?: Failure;
}

export class Timers {
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #cuts = new Set<() => void>();
  #isStopped = false;

  constructor(clock: Clock, log: Log) {
    this.#clock = clock;
    this.#log = log;
  }

  get isStopped(): boolean {
    return this.#isStopped;
  }

  stop(): void {
    this.#isStopped = true;
    for (const cut of this.#cuts) cut();
  }

  /** Throws `TimedOut` even if `work` heeds no signal. With `NO_LIMIT`, it does so only when the client stops. */
  async within<T>(work: (signal: Signal) => Promise<T> | T, seconds = LIMIT_SECONDS): Promise<T> {
    if (this.#isStopped) throw new TimedOut();
    const timer = this.#clock.timer(seconds * 1000);
    const cut = () => {
      timer.cutShort();
    };
    const timeout = timer.ended.then(() => Promise.reject(new TimedOut()));
    this.#cuts.add(cut);
    try {
      return await Promise.race([timeout, Promise.resolve(timer.signal).then(work)]);
    } finally {
      this.#cuts.delete(cut);
      cut();
    }
  }

  /** Waits for `sooner`, but no longer than `seconds`. */
  async pause(seconds: number, sooner: Promise<unknown>): Promise<void> {
    await this.within(() => sooner, seconds).catch(() => undefined);
  }

  /** A text from the app's code, which may throw or never return. */
  async outcomeOf(make: (signal: Signal) => unknown, problem: string, what: string): Promise<Outcome> {
    const failed = (why: Failure) => ({ text: "", failure: why });
    try {
      const text = await this.within(make);
      if (typeof text === "string" && text !== "") return { text };
      return failed(this.#log.report(failure(problem, `${what}: it came back empty, with no error`)));
    } catch (error) {
      if (!(error instanceof TimedOut)) return failed(this.#log.reportThrown(problem, what, error));
      return failed(this.#log.report(failure(problem, `${what}: it did not come in time`, "try_later")));
    }
  }
}
