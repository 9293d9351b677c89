// A problem, with its cause and what the player can do about it.

import type { Advice } from "./answer.js";
import { hintFor } from "./hint.js";

export interface Failure {
  readonly problem: string;
  readonly cause: string;
  readonly advice: Advice;
  /** The Store has refused the ticket, so another one may work. */
  readonly refusesTicket?: boolean;
}

/** How a key source or a shop says why it has failed. */
export class KeyError extends Error {
  override readonly name = "KeyError";
  readonly hresult: number;
  /** By default it follows from the HRESULT. One that is known to pass always gives `try_later`. */
  readonly advice: Advice | undefined;

  constructor(message: string, details: { hresult?: number; advice?: Advice; cause?: unknown } = {}) {
    super(message, details);
    this.hresult = (details.hresult ?? 0) >>> 0;
    this.advice = details.advice;
  }
}

const LONGEST_CAUSE = 600;
/** What only the studio can mend. */
const MISTAKES = [
  "unknown_entitlement",
  "key_wrong_app",
  "key_malformed",
  "forbidden",
  "wrong_player",
  "no_shop",
  "invalid_store_id",
];
/** Keys, tickets and tokens, which someone else's message may quote. */
const SECRETS = /eyJ[\w.=-]+|[\w.=+-]{80,}/g;

export function failure(problem: string, cause: string, advice = usualAdvice(problem)): Failure {
  const fitForALog = cause
    .replace(SECRETS, "<removed>")
    .slice(0, LONGEST_CAUSE)
    .replace(/\p{Cc}/gu, " ");
  return { problem, cause: fitForALog, advice };
}

/** `what` could not be done, since the app's or the platform's code threw. */
export function thrownFailure(problem: string, what: string, thrown: unknown): Failure {
  const chain = chainOf(thrown);
  const messages = new Set(chain.map((error) => (error instanceof Error ? error.message : textOf(error))));
  const cause = `${what}: ${[...messages].join(" ")}`;
  const error = chain.find((error) => error instanceof KeyError);
  if (!error?.hresult) return failure(problem, cause, error?.advice);

  const code = `0x${error.hresult.toString(16).toUpperCase().padStart(8, "0")}`;
  const hint = hintFor(error.hresult);
  const advice = hint?.advice === "try_later" ? hint.advice : (error.advice ?? hint?.advice);
  const explained = failure(problem, `${cause} (${hint ? `${code}: ${hint.text}` : code})`, advice);
  return { ...explained, refusesTicket: hint?.refusesTicket };
}

/** `fetch` says only that it failed, and has the reason in the causes. */
function chainOf(thrown: unknown, depth = 0): unknown[] {
  if (!(thrown instanceof Error) || depth > 4) return [thrown];
  const inner: unknown[] = thrown instanceof AggregateError ? thrown.errors : [thrown.cause];
  return [thrown, ...inner.filter((it) => it !== undefined).flatMap((it) => chainOf(it, depth + 1))];
}

function textOf(value: unknown): string {
  try {
    return typeof value === "string" ? value : JSON.stringify(value);
  } catch {
    return "something that is no error";
  }
}

function usualAdvice(problem: string): Advice {
  if (problem === "key_empty") return "sign_in_to_store";
  return MISTAKES.includes(problem) ? "contact_support" : "try_later";
}
