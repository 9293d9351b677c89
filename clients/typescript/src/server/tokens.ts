// Trusting a signed verdict that a player hands over, without asking the service each time.

import { createLocalJWKSet, errors, type JSONWebKeySet, jwtVerify, type JWTVerifyGetKey } from "jose";

import { type Answers, own } from "./answers.js";
import { EntitledError, type ErrorCode } from "./error.js";
import { baseOf, type CallOptions, send, USUAL_TIMEOUT_MS } from "./http.js";

const GUEST_PREFIX = "entitled-guest-";
const CLOCK_TOLERANCE_SECONDS = 60;
const KEYS_FRESH_FOR_MS = 3_600_000;
/** So that forged tokens cannot make it flood the service. */
const SHORTEST_FETCH_PAUSE_MS = 10_000;

export interface VerifierOptions {
  url: string;
  /** `tokens.issuer` and `tokens.audience`. Both are "entitled" by default. */
  issuer?: string;
  audience?: string;
  /** `server.environment`. By default it is "production", so that a token from staging is refused. */
  environment?: string;
}

export interface TokenOptions extends CallOptions {
  /** Whose token it must be. Null takes one from a check by key, which names a guest or nobody. */
  customer: string | null;
  /** How many seconds ago the Store may have been asked. An older verdict is `unknown`. */
  max_age?: number;
  nonce?: string;
}

export type SignedAnswer =
  | { access: "entitled"; until: Date | null; stale: boolean; checked_at: Date }
  | { access: "not_entitled"; checked_at: Date }
  | { access: "unknown"; error: EntitledError };

interface Claims {
  environment?: string;
  nonce?: string;
  checked_at: number;
  entitlements: Record<string, { until: number | null; stale: boolean; checked_at: number }>;
  denied?: string[];
  undecided?: Record<string, ErrorCode>;
}

export class TokenVerifier {
  readonly #base: URL;
  readonly #options: VerifierOptions;
  #keys: JWTVerifyGetKey | undefined;
  /** The latest, whether it is under way, has worked or has failed. */
  #fetching: Promise<JWTVerifyGetKey> | undefined;
  #triedAt = -Infinity;

  constructor(options: VerifierOptions) {
    this.#base = baseOf(options.url);
    this.#options = options;
  }

  /**
   * Rejects with `invalid_token` if it is forged, has expired, or is another player's. If the signing keys cannot be
   * fetched, every answer is `unknown`.
   */
  async verify(token: string, options: TokenOptions): Promise<Answers<SignedAnswer>> {
    const { issuer = "entitled", audience = "entitled", environment = "production" } = this.#options;
    const checks = {
      algorithms: ["ES256"],
      issuer,
      audience,
      requiredClaims: ["exp"],
      clockTolerance: CLOCK_TOLERANCE_SECONDS,
    };
    const keyFor: JWTVerifyGetKey = (...parts) => this.#keyFor(parts, options);
    let claims;
    try {
      claims = (await jwtVerify<Claims>(token, keyFor, checks)).payload;
    } catch (error) {
      if (error instanceof EntitledError) return { get: () => ({ access: "unknown", error }) };
      if (error instanceof errors.JOSEError) throw new EntitledError("invalid_token", error.message, { cause: error });
      throw error;
    }
    const isByKey = claims.sub === undefined || claims.sub.startsWith(GUEST_PREFIX);
    if (options.customer === null ? !isByKey : claims.sub !== options.customer)
      throw invalid("It is not this customer's.");
    if (claims.environment !== environment) throw invalid(`It is not from the environment ${environment}.`);
    if (options.nonce !== undefined && claims.nonce !== options.nonce) throw invalid("It has another nonce.");
    return {
      get: (entitlement) => answerIn(claims, entitlement, options.max_age ?? Infinity),
      customer_id: claims.sub,
    };
  }

  async #keyFor(parts: Parameters<JWTVerifyGetKey>, options: CallOptions) {
    const known = await Promise.resolve(this.#keys?.(...parts)).catch(() => undefined);
    if (!known) return (await within(this.#latestKeys(SHORTEST_FETCH_PAUSE_MS), options))(...parts);
    // A key that is known goes on working while the service is down.
    this.#latestKeys(KEYS_FRESH_FOR_MS).catch(() => undefined);
    return known;
  }

  /** Callers share a fetch, so no caller's signal or time limit may end it. */
  #latestKeys(oldestMs: number): Promise<JWTVerifyGetKey> {
    if (this.#fetching && performance.now() - this.#triedAt < oldestMs) return this.#fetching;
    this.#triedAt = performance.now();
    const path = [".well-known", "jwks.json"];
    const reply = send<JSONWebKeySet>(this.#base, null, { method: "GET", path, expects: "keys" }, {});
    return (this.#fetching = reply.then(({ body }) => (this.#keys = createLocalJWKSet(body))));
  }
}

/** Stops waiting for `work`, which goes on for the others. */
function within<T>(work: Promise<T>, { signal, timeoutMs = USUAL_TIMEOUT_MS }: CallOptions): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => {
      reject(signal?.reason as Error);
    };
    const giveUp = () => {
      reject(new EntitledError("timeout", `The signing keys did not come within ${timeoutMs} ms.`));
    };
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    // The fetch has the usual limit itself.
    const timer = timeoutMs < USUAL_TIMEOUT_MS ? setTimeout(giveUp, timeoutMs) : undefined;
    void work.then(resolve, reject).finally(() => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
    });
  });
}

function invalid(message: string): EntitledError {
  return new EntitledError("invalid_token", message);
}

function answerIn(claims: Claims, entitlement: string, maxAge: number): SignedAnswer {
  const unknown = (code: ErrorCode, message: string) =>
    ({ access: "unknown", error: new EntitledError(code, message) }) as const;
  const granted = own(claims.entitlements, entitlement);
  if (!granted && !claims.denied?.includes(entitlement)) {
    return unknown(own(claims.undecided, entitlement) ?? "not_in_token", `It has no verdict on ${entitlement}.`);
  }
  const checked_at = new Date((granted ?? claims).checked_at * 1000);
  if (Date.now() - checked_at.getTime() > maxAge * 1000)
    return unknown("outdated", "The Store was asked too long ago.");
  if (!granted) return { access: "not_entitled", checked_at };

  const until = granted.until === null ? null : new Date(granted.until * 1000);
  if (until && until.getTime() <= Date.now())
    return unknown("outdated", "Its yes has run out, and may have been renewed.");
  return { access: "entitled", until, stale: granted.stale, checked_at };
}
