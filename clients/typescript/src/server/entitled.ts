// The service's routes, for a backend.

import { allFromError, type Answer, type Answers, fromError, fromVerdict, fromVerdicts, own } from "./answers.js";
import { type ConsumeResult, consumeToItsEnd } from "./consume.js";
import { EntitledError } from "./error.js";
import { type Admission, askTheGate } from "./gate.js";
import type { AnyHeaders } from "./headers.js";
import { baseOf, type Call, type CallOptions, type Connection, pause, send } from "./http.js";
import type { Event, GrantRequest, NamedGrantRequest, Schemas, Spending, Verdict } from "./types.js";

const LARGEST_BATCH = 100;

export interface ReadOptions extends CallOptions {
  /** Ask the Store whatever is cached, as after a purchase. */
  refresh?: boolean;
  /** Records up to this many seconds old will do. */
  max_age?: number;
  /** Nobody is playing, so the read keeps no claim alive. */
  passive?: boolean;
}

/** Asks for a signed verdict. */
type Signing = Pick<Schemas["KeysRequest"], "token" | "nonce">;

export interface FeedOptions extends CallOptions {
  /** A `cursor` that you have kept. Without one, the feed starts at its oldest event. */
  after?: string;
  /** At the feed's end, wait this long and look again. Without it, the iterator ends there. */
  pollMs?: number;
}

export interface FeedItem {
  event: Event;
  /** Keep it once the event is handled. Going on from it skips nothing, but may repeat up to 99 events. */
  cursor: string;
}

export class Entitled {
  readonly #base: URL;
  readonly #token: string;
  readonly #timeoutMs: number | undefined;

  constructor({ url, token, timeoutMs }: Connection) {
    this.#base = baseOf(url);
    // One that is read from a file ends with a line end. The error must not quote it, as that of fetch would.
    this.#token = typeof token === "string" ? token.trim() : "";
    if (!/^[\x20-\x7e]+$/.test(this.#token)) throw new TypeError("token: expected a token from auth.services");
    this.#timeoutMs = timeoutMs;
  }

  #send<T>(request: Call<T>, { signal, timeoutMs = this.#timeoutMs }: CallOptions) {
    return send<T>(this.#base, this.#token, { ...request, path: ["v1", ...request.path] }, { signal, timeoutMs });
  }

  /** Whether a player's request may pass, by the token or the keys in its headers. It rejects only when it is aborted. */
  gate(request: { headers: AnyHeaders }, entitlement: string, options: CallOptions = {}): Promise<Admission> {
    const { signal, timeoutMs = this.#timeoutMs } = options;
    const question = { base: this.#base, serviceToken: this.#token, entitlement, headers: request.headers };
    return askTheGate(question, { signal, timeoutMs });
  }

  /** A failure is the answer `unknown`. It rejects only when it is aborted. */
  read(customer: string, entitlement: string, options: ReadOptions = {}): Promise<Answer> {
    const { refresh, max_age, passive } = options;
    const path = ["customers", customer, "entitlements", entitlement];
    const reply = this.#send<Verdict>(
      { method: "GET", path, query: { refresh, max_age, passive }, expects: "entitled" },
      options,
    );
    return reply.then(({ body }) => fromVerdict(body), fromError);
  }

  /** The same for every entitlement. */
  readAll(customer: string, options: ReadOptions & Signing = {}): Promise<Answers> {
    const { refresh, max_age, passive, token, nonce } = options;
    const path = ["customers", customer, "entitlements"];
    const query = { refresh, max_age, passive, token: token ?? undefined, nonce: nonce ?? undefined };
    const reply = this.#send<Schemas["Verdicts"]>({ method: "GET", path, query, expects: "entitlements" }, options);
    return reply.then(({ body, request_id }) => fromVerdicts(body, request_id), allFromError);
  }

  /** For an app without a sign-in, which hands you its keys. A failure is the answer `unknown`. */
  check(keys: (string | null)[], options: CallOptions & Signing & { refresh?: boolean } = {}): Promise<Answers> {
    const { refresh, token, nonce } = options;
    const reply = this.#send<Schemas["Verdicts"]>(
      { method: "POST", path: ["check"], body: { keys, refresh, token, nonce }, expects: "entitlements" },
      options,
    );
    return reply.then(({ body, request_id }) => fromVerdicts(body, request_id), allFromError);
  }

  /** Any number of customers, 100 to a request. Each gets answers, and the time limit is for each request. */
  async batch(customers: string[], options: CallOptions & { max_age?: number } = {}): Promise<Map<string, Answers>> {
    const all = new Map<string, Answers>();
    for (let first = 0; first < customers.length; first += LARGEST_BATCH) {
      const ids = customers.slice(first, first + LARGEST_BATCH);
      const answersOf = await this.#batch(ids, options).catch((error: unknown) => {
        const answers = allFromError(error);
        return () => answers;
      });
      for (const id of ids) all.set(id, answersOf(id));
    }
    return all;
  }

  async #batch(customers: string[], options: CallOptions & { max_age?: number }) {
    const sent = { customers, max_age: options.max_age };
    const { body, request_id } = await this.#send<Schemas["BatchReply"]>(
      { method: "POST", path: ["batch-check"], body: sent, expects: "customers" },
      options,
    );
    return (id: string): Answers => {
      const verdicts = own(body.customers, id);
      if (verdicts) return fromVerdicts(verdicts, request_id);
      const code = own(body.errors, id) ?? "invalid_reply";
      return allFromError(new EntitledError(code, "There is no answer for this customer.", { request_id }));
    };
  }

  /** Stores the keys that the player's client has made. It rejects unless they are stored. */
  async link(
    customer: string,
    keys: (string | null)[],
    options: CallOptions & Signing & { refresh?: boolean } = {},
  ): Promise<Answers> {
    const { refresh, token, nonce } = options;
    const path = ["customers", customer, "keys"];
    const sent = { keys, refresh, token, nonce };
    const { body, request_id } = await this.#send<Schemas["Verdicts"]>(
      { method: "PUT", path, body: sent, expects: "entitlements" },
      options,
    );
    return fromVerdicts(body, request_id);
  }

  /** Says that `merge.from` is the same person, whose id then stands for `customer`. It is safe to repeat. */
  async merge(customer: string, merge: Schemas["MergeRequest"], options: CallOptions = {}): Promise<Answers> {
    const { body, request_id } = await this.#send<Schemas["Verdicts"]>(
      { method: "POST", path: ["customers", customer, "merge"], body: merge, expects: "entitlements" },
      options,
    );
    return fromVerdicts(body, request_id);
  }

  /** Sets the grant of one source, such as "stripe". It needs the scope `grant`. */
  setNamedGrant(
    customer: string,
    entitlement: string,
    name: string,
    grant: NamedGrantRequest,
    options: CallOptions = {},
  ): Promise<Answers> {
    return this.#putGrant(["customers", customer, "grants", entitlement, name], grant, options);
  }

  removeNamedGrant(
    customer: string,
    entitlement: string,
    name: string,
    removal: Schemas["NamedGrantRemoval"] = {},
    options: CallOptions = {},
  ): Promise<void> {
    return this.#deleteGrant(["customers", customer, "grants", entitlement, name], removal, options);
  }

  /** Sets the grant without a name, which is support's. It needs the scope `support`. */
  setGrant(customer: string, entitlement: string, grant: GrantRequest, options: CallOptions = {}): Promise<Answers> {
    return this.#putGrant(["customers", customer, "grants", entitlement], grant, options);
  }

  removeGrant(
    customer: string,
    entitlement: string,
    removal: Schemas["Reason"] = {},
    options: CallOptions = {},
  ): Promise<void> {
    return this.#deleteGrant(["customers", customer, "grants", entitlement], removal, options);
  }

  async #putGrant(path: string[], grant: GrantRequest, options: CallOptions): Promise<Answers> {
    requireUsableVersion(grant);
    // JSON would drop undefined, and turn an invalid Date into null. Either would grant for ever.
    const until: unknown = grant.until;
    if (until !== null && typeof until !== "string") {
      throw new EntitledError("invalid_request", "until: expected a time as from toISOString(), or null for no end.");
    }
    const { body, request_id } = await this.#send<Schemas["Verdicts"]>(
      { method: "PUT", path, body: grant, expects: "entitlements" },
      options,
    );
    return fromVerdicts(body, request_id);
  }

  async #deleteGrant(path: string[], body: object, options: CallOptions): Promise<void> {
    requireUsableVersion(body);
    await this.#send({ method: "DELETE", path, body }, options).catch((error: unknown) => {
      // Someone whom the service has never heard of has no such grant either.
      if (!(error instanceof EntitledError && error.code === "unknown_customer")) throw error;
    });
  }

  /** What is left in the Store, by Store ID. A failure rejects, and is never a zero. */
  async balances(customer: string, options: CallOptions = {}): Promise<Map<string, number>> {
    const path = ["customers", customer, "consumables"];
    const { body } = await this.#send<Schemas["Balances"]>({ method: "GET", path, expects: "consumables" }, options);
    return new Map(Object.entries(body.consumables).map(([product, { quantity }]) => [product, quantity]));
  }

  /**
   * Sends it again until it has an end, for 2 minutes unless `timeoutMs` says otherwise. If it rejects, the coins may
   * have been spent: call it again with the same `tracking_id`.
   */
  consume(customer: string, spending: Spending, options: CallOptions = {}): Promise<ConsumeResult> {
    const path = ["customers", customer, "consume"];
    const attempt = async (limits: CallOptions) => {
      const reply = await this.#send<Schemas["ConsumeReply"]>(
        { method: "POST", path, body: spending, expects: "consumed" },
        limits,
      );
      return reply.body;
    };
    return consumeToItsEnd(attempt, options);
  }

  /** Oldest first. A failure rejects, so go on from your last cursor. The time limit is for each page. */
  async *events(options: FeedOptions = {}): AsyncGenerator<FeedItem, void> {
    let after = options.after ?? "";
    for (;;) {
      const { body } = await this.#send<Schemas["Feed"]>(
        { method: "GET", path: ["events"], query: { after }, expects: "events" },
        options,
      );
      for (const event of body.events) {
        options.signal?.throwIfAborted();
        // Only a page has a cursor of its own.
        yield { event, cursor: event === body.events.at(-1) ? body.next : after };
      }
      after = body.next;
      if (body.events.length > 0) continue;
      if (options.pollMs === undefined) return;
      await pause(options.pollMs, options.signal);
    }
  }
}

/** JSON turns NaN into null, and a notice without a version is applied whatever its age. */
function requireUsableVersion(body: object): void {
  if ("version" in body && typeof body.version === "number" && !Number.isSafeInteger(body.version)) {
    throw new EntitledError("invalid_request", "version: expected a whole number.");
  }
}
