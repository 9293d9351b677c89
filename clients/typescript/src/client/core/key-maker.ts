// Gets the tickets, and makes both keys side by side.

import { type Keys, madeKeys, NO_KEYS } from "./account.js";
import { failure } from "./failure.js";
import type { KeyRequest, Signal } from "./host.js";
import { asText } from "./json.js";
import type { Log } from "./log.js";
import type { Options } from "./options.js";
import { Reply } from "./reply.js";
import type { Service } from "./service.js";
import type { Outcome, Timers } from "./timers.js";

const WAIT_FOR_THE_OTHER = 2;

export class KeyMaker {
  /** None until it has made any. */
  latest: Keys | undefined;

  constructor(
    private readonly options: Options,
    private readonly service: Service,
    private readonly timers: Timers,
    private readonly log: Log,
  ) {}

  /** If one key is slow, `use` gets the other alone first, and later both. */
  async make(use: (keys: Keys) => Promise<Reply>): Promise<Reply> {
    const reply = await this.#makeFromNewTickets(use);
    return reply.keyFailure?.refusesTicket ? this.#makeFromNewTickets(use) : reply;
  }

  async #makeFromNewTickets(use: (keys: Keys) => Promise<Reply>): Promise<Reply> {
    const tickets = await this.service.getTickets();
    if (tickets.failure) return Reply.withoutKeys(tickets.failure);

    let made = NO_KEYS;
    const making = (["purchase", "collections"] as const).map(async (kind) => {
      const outcome = await this.#makeOne(kind, tickets);
      made = { ...made, [kind]: outcome.text };
      return outcome.failure;
    });
    let used = NO_KEYS;
    const useIfMore = async () => {
      if (madeKeys(made).length === madeKeys(used).length) return undefined;
      used = made;
      this.latest = made;
      return use(made);
    };

    await Promise.race(making);
    await this.timers.pause(WAIT_FOR_THE_OTHER, Promise.all(making));
    const early = await useIfMore();
    const missing = (await Promise.all(making)).find((why) => why !== undefined);
    const reply = (await useIfMore()) ?? early ?? Reply.withoutKeys(missing);
    reply.keyFailure = missing;
    return reply;
  }

  async #makeOne(kind: KeyRequest["kind"], tickets: Reply): Promise<Outcome> {
    const what = `No ${kind} key`;
    const ticket = asText(tickets.body[kind]);
    if (ticket === null) {
      const cause = `${what}: Entra gave the service no ticket${tickets.trace}`;
      return { text: "", failure: this.log.report(failure("store_unavailable", cause)) };
    }
    const { keys, playerId } = this.options;
    return this.timers.outcomeOf((signal: Signal) => keys({ kind, ticket, playerId, signal }), "key_empty", what);
  }
}
