// Yes, no, or could not find out.

import { EntitledError } from "./error.js";
import type { Schemas, Verdict } from "./types.js";

/** Decide on `access`. The verdict is null for a customer whom the service has never heard of. */
export type Answer =
  | { access: "entitled"; verdict: Verdict }
  | { access: "not_entitled"; verdict: Verdict | null }
  | { access: "unknown"; error: EntitledError };

/** One customer's answers. */
export interface Answers<A = Answer> {
  get(entitlement: string): A;
  /** The signed verdict, if one was asked for. */
  readonly token?: string;
  /** The guest of a check by key, if it has one; or whom a verified token names. */
  readonly customer_id?: string;
}

/** Unlike `record[name]`, it finds nothing under "constructor". */
export function own<T>(record: Record<string, T> | undefined, name: string): T | undefined {
  return record && Object.hasOwn(record, name) ? record[name] : undefined;
}

export function fromVerdict(verdict: Verdict): Answer {
  return verdict.entitled ? { access: "entitled", verdict } : { access: "not_entitled", verdict };
}

/** Throws again what is not about the service, such as the reason of an abort. */
export function fromError(error: unknown): Answer {
  if (!(error instanceof EntitledError)) throw error;
  return error.code === "unknown_customer" ? { access: "not_entitled", verdict: null } : { access: "unknown", error };
}

export function allFromError(error: unknown): Answers {
  const answer = fromError(error);
  return { get: () => answer };
}

export function fromVerdicts(all: Schemas["Verdicts"], request_id: string | undefined): Answers {
  const get = (entitlement: string): Answer => {
    const verdict = own(all.entitlements, entitlement);
    if (verdict) return fromVerdict(verdict);
    const code = own(all.undecided, entitlement) ?? "unknown_entitlement";
    return {
      access: "unknown",
      error: new EntitledError(code, `There is no verdict on ${entitlement}.`, { request_id }),
    };
  };
  return { get, token: all.token ?? undefined, customer_id: all.customer_id ?? undefined };
}
