// Knows what one player is entitled to, and keeps that up to date in the background.

import { madeKeys } from "./account.js";
import type { Answer, Balances, Offers, Plan, Purchase, RefreshOutcome } from "./answer.js";
import { failure } from "./failure.js";
import { asNumber, asObject, membersOf } from "./json.js";
import { Log } from "./log.js";
import { type ClientOptions, completed, type Options } from "./options.js";
import { Reply } from "./reply.js";
import { Seller } from "./seller.js";
import { USER_AGENT } from "./service.js";
import { STOPPED, Worker } from "./worker.js";

export type Listener = (entitlement: string, answer: Answer) => void;

export class EntitledClient {
  readonly #options: Options;
  readonly #log: Log;
  readonly #worker: Worker;
  readonly #seller: Seller;
  readonly #listeners = new Set<Listener>();
  #loading: Promise<void> | undefined;
  #loop: Promise<void> | undefined;

  /** Asks nothing yet: call `start`. Throws if the address is not HTTPS, or a token comes without a player id. */
  constructor(options: ClientOptions) {
    this.#options = completed(options);
    this.#log = new Log(this.#options);
    this.#worker = new Worker(this.#options, this.#log, () => {
      if (this.#isRunning) this.#tell();
    });
    this.#seller = new Seller(this.#options, this.#worker, this, this.#log);
  }

  /** Whether the client is waiting for the service, as for a spinner. */
  get isAsking(): boolean {
    return this.#isRunning && this.#worker.wishes.isAsking;
  }

  /** The verdicts, signed for your servers. Null until the service has given them, and once they have expired. */
  get signedVerdict(): string | null {
    const { state } = this.#worker;
    const { token } = state.credentials();
    return state.clock.now() < token.expiresAt ? token.text : null;
  }

  /** The service's id for the player. Without a sign-in it is their guest's, and null until they have bought something. */
  get customerId(): string | null {
    return this.#worker.state.credentials().customerId;
  }

  get #isRunning(): boolean {
    return this.#loop !== undefined && !this.#worker.timers.isStopped;
  }

  /** Resolves once the saved answers are there. The service is then asked in the background. */
  async start(): Promise<void> {
    if (this.#worker.timers.isStopped) return;
    this.#loading ??= this.#worker.load();
    this.#loop ??= this.#loading.then(() => this.#worker.run());
    await this.#loading;
  }

  /** Never waits, and never throws. Listeners hear of this name from then on, even if the service never gives it. */
  get(entitlement: string): Answer {
    this.#worker.shown.watch(entitlement);
    return this.#worker.shown.get(entitlement, this.#worker.state.clock.now());
  }

  /** Gives a function that removes the listener. */
  onChange(listener: Listener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** For after a purchase, and for "Restore purchases". */
  async refresh(): Promise<RefreshOutcome> {
    const { wishes, shown, state } = this.#worker;
    wishes.wantRefresh(shown.holdings(state.clock.now()));
    await this.wait();
    return this.#isRunning ? wishes.outcome : "failed";
  }

  /** Says that the app has woken, or that the network is back. The client then asks within seconds. */
  resume(): void {
    this.#worker.wishes.noteResume();
  }

  /** Gives each product's title, local price, period and trial. It never throws. */
  offers(storeIds: readonly string[]): Promise<Offers> {
    return this.#seller.offers(storeIds);
  }

  /**
   * The plans that would go on renewing beside this product, so that the player would pay twice. Null if that could
   * not be found out.
   */
  overlappingPlans(storeId: string): Promise<Plan[] | null> {
    return this.#seller.overlappingPlans(storeId);
  }

  /** Opens the Store's dialog, and then asks until the purchase shows, for up to a minute. It never throws. */
  buy(storeId: string): Promise<Purchase> {
    return this.#seller.buy(storeId);
  }

  /** Resolves once the client is no longer asking. */
  async wait(): Promise<void> {
    if (this.isAsking) await this.#worker.wishes.settled();
  }

  /** Asks the Store for the player's consumables. It needs a sign-in. */
  async balances(): Promise<Balances> {
    let reply = Reply.failed(STOPPED);
    if (!this.#options.playerToken) reply = Reply.failed(failure("unauthenticated", "Balances need a playerToken"));
    else if (this.#isRunning) reply = await this.#worker.wishes.wantBalances();

    const quantities = membersOf(reply.body.consumables).map(
      ([id, it]) => [id, asNumber(asObject(it).quantity)] as const,
    );
    return {
      quantities: Object.fromEntries(quantities),
      problem: reply.problem ?? null,
      cause: reply.failure?.cause ?? null,
    };
  }

  /** A text for a support ticket: the answers, and the latest failures. It has no key or token. */
  diagnostics(): string {
    const { address, playerId, playerToken } = this.#options;
    const { shown, state } = this.#worker;
    const lines = [
      `${USER_AGENT}, asking ${address}`,
      `Player: ${playerId}, ${playerToken ? "signed in" : "by key"}`,
      `Customer id: ${this.customerId ?? "none"}`,
      `The device's clock is ahead by ${Math.round(state.clock.deviceIsAheadBy())} s`,
      ...shown.names.sort().map((name) => `${name}: ${describe(this.get(name))}`),
      ...this.#log.latest,
    ];
    return `${lines.join("\n")}\n`;
  }

  /** The Store account's keys, for `entitled doctor`. Whoever has them can use its purchases, so never post them. */
  exportKeys(): string {
    return madeKeys(this.#worker.keys)
      .map((key) => `${key}\n`)
      .join("");
  }

  /** Stops, and removes all that is saved of the player. The next player needs a new client. */
  async signOut(): Promise<void> {
    this.stop();
    await this.#loop;
    this.#worker.forget();
    this.#tell();
    await this.#worker.saves.remove();
  }

  /** Stops asking, and telling listeners. What is saved stays. */
  stop(): void {
    this.#log.isClosed = true;
    this.#worker.timers.stop();
  }

  #tell(): void {
    for (const [name, answer] of this.#worker.shown.takeChanges(this.#worker.state.clock.now())) {
      for (const listener of [...this.#listeners]) {
        try {
          listener(name, answer);
        } catch (error) {
          this.#log.reportThrown("listener", "A listener has failed", error);
        }
      }
    }
  }
}

function describe({ access, verdict, isFresh, problem }: Answer): string {
  const parts = [
    access.replace("_", " "),
    verdict?.status,
    verdict?.purchase_id,
    verdict && !isFresh && "saved",
    problem,
  ];
  return parts.filter(Boolean).join(", ");
}
