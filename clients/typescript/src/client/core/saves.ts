// What is saved belongs to one player and one service, and only a newer definite answer for them replaces it. So
// nothing is written unless what is there has just been read and merged.

import { asObject, type JsonObject, parseObject } from "./json.js";
import type { Log } from "./log.js";
import { merge } from "./merge.js";
import type { Options } from "./options.js";
import type { PlayerState } from "./player-state.js";

const LONGEST_WAIT = 30;

export class Saves {
  /** This service's part of the file, as last read or written. */
  #seen: JsonObject = {};
  #failures = 0;
  #retryAt = Infinity;

  constructor(
    private readonly options: Options,
    private readonly state: PlayerState,
    private readonly log: Log,
  ) {}

  get isRetryDue(): boolean {
    return this.state.clock.elapsed() >= this.#retryAt;
  }

  async load(): Promise<void> {
    try {
      await this.#readAndMerge();
    } catch (error) {
      this.#retryLater("load", error);
    }
  }

  async save(): Promise<void> {
    const { store } = this.options;
    const write = () => this.#readMergeAndWrite();
    try {
      if (this.state.accounts.every((account) => account.verdicts.size === 0)) await this.#readAndMerge();
      else await (store.lock ? store.lock(write) : write());
      this.#failures = 0;
      this.#retryAt = Infinity;
    } catch (error) {
      this.#retryLater("save", error);
      // A folder that cannot be locked may still be read.
      await this.load();
    }
  }

  #retryLater(verb: string, error: unknown): void {
    const wait = 2 ** (Math.floor(this.#failures / 2) - 2);
    this.#retryAt = this.state.clock.elapsed() + Math.min(wait, LONGEST_WAIT);
    // Once, and not at each retry.
    if (this.#failures++ === 0) this.log.reportThrown("saved_state", `Cannot ${verb} the player's state`, error);
  }

  async #readMergeAndWrite(): Promise<void> {
    const { store, playerId, serviceId } = this.options;
    const others = await this.#readAndMerge();
    const ours = this.state.toJson();
    await store.save(playerId, JSON.stringify({ player: playerId, services: { ...others, [serviceId]: ours } }));
    this.#seen = ours;
  }

  /** Gives the parts of all services. */
  async #readAndMerge(): Promise<JsonObject> {
    const { store, playerId, serviceId } = this.options;
    const found = parseObject(await store.load(playerId));
    const file = found.player === playerId ? found : {};
    const services = asObject(file.services);
    const saved = asObject(services[serviceId]);
    merge(this.state, saved, this.#seen);
    this.#seen = saved;
    return services;
  }
}
