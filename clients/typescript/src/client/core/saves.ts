// What is saved belongs to one player and one service, and only a newer definite answer for them replaces it. So
// nothing is written unless what is there has just been read and merged.

import { asObject, isSameJson, type JsonObject, parseObject } from "./json.js";
import type { Log } from "./log.js";
import { merge } from "./merge.js";
import type { Options } from "./options.js";
import type { PlayerState } from "./player-state.js";

const LONGEST_WAIT = 30;
/** How often a store that other windows share is read. */
const LOOK_EVERY = 2;
/** A lock that has failed this often may fail for good, and it is worse never to save than to save without it. */
const ATTEMPTS_WITH_THE_LOCK = 3;

export class Saves {
  /** Another window has signed the player out. Nothing is saved from then on. */
  isSignedOut = false;
  /** This service's part of the file, as last read or written. */
  #seen: JsonObject = {};
  /** The mark of the player's last sign-out before this launch. Undefined until it has been read. */
  #signOutAtLaunch: string | null | undefined;
  #failures = 0;
  #retryAt = Infinity;
  #lookAt = LOOK_EVERY;

  constructor(
    private readonly options: Options,
    private readonly state: PlayerState,
    private readonly log: Log,
  ) {}

  /** Tries a failed save again, or looks at what other windows have saved. Gives whether the state may have changed. */
  async doWhatIsDue(): Promise<boolean> {
    const elapsed = this.state.clock.elapsed();
    if (elapsed >= this.#retryAt) {
      await this.save();
      return true;
    }
    if (!this.options.store.lock || elapsed < this.#lookAt || this.#failures > 0) return false;
    this.#lookAt = elapsed + LOOK_EVERY;
    const before = this.#seen;
    await this.load();
    return !isSameJson(before, this.#seen);
  }

  async load(): Promise<void> {
    try {
      await this.#readAndMerge();
    } catch (error) {
      this.#retryLater("load", error);
    }
  }

  async save(): Promise<void> {
    try {
      if (this.state.accounts.every((account) => account.verdicts.size === 0)) await this.#readAndMerge();
      else await this.#locked(() => this.#readMergeAndWrite(), this.#failures < ATTEMPTS_WITH_THE_LOCK);
      this.#failures = 0;
      this.#retryAt = Infinity;
    } catch (error) {
      this.#retryLater("save", error);
      // A folder that cannot be locked may still be read.
      await this.load();
    }
  }

  async remove(): Promise<void> {
    const { store, playerId } = this.options;
    const markAndDelete = async () => {
      try {
        if (store.lock) await store.save(signOutIdOf(playerId), JSON.stringify({ mark: Math.random() }));
      } catch (error) {
        // The keys must go even from a full disk.
        this.log.reportThrown("saved_state", "Cannot tell other windows of the sign-out", error);
      }
      await store.delete(playerId);
    };
    await this.#locked(markAndDelete, false);
  }

  async #locked(work: () => Promise<void>, needsTheLock: boolean): Promise<void> {
    const { store } = this.options;
    if (!store.lock) return work();
    let working: Promise<void> | undefined;
    try {
      await store.lock(() => (working = work()));
    } catch (error) {
      if (needsTheLock) throw error;
      await (working ?? work());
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
    if (this.isSignedOut) return;
    const ours = this.state.toJson();
    await store.save(playerId, JSON.stringify({ player: playerId, services: { ...others, [serviceId]: ours } }));
    this.#seen = ours;
  }

  /** Gives the parts of all services. */
  async #readAndMerge(): Promise<JsonObject> {
    const { store, playerId, serviceId } = this.options;
    if (store.lock) await this.#lookForASignOut();
    const found = parseObject(await store.load(playerId));
    const file = found.player === playerId ? found : {};
    const services = asObject(file.services);
    const saved = asObject(services[serviceId]);
    merge(this.state, saved, this.#seen);
    this.#seen = saved;
    return services;
  }

  async #lookForASignOut(): Promise<void> {
    const { store, playerId } = this.options;
    try {
      const mark = await store.load(signOutIdOf(playerId));
      if (this.#signOutAtLaunch === undefined) this.#signOutAtLaunch = mark;
      this.isSignedOut ||= Boolean(mark) && mark !== this.#signOutAtLaunch;
    } catch {
      // A mark that cannot be read must not keep a saved yes from the player.
    }
  }
}

/**
 * A sign-out saves a new random mark under this id, which tells the player's other windows to stop. The id is a hash,
 * so that the player's own does not stay behind.
 */
function signOutIdOf(playerId: string): string {
  let hash = 0x811c9dc5;
  for (let place = 0; place < playerId.length; place++) hash = Math.imul(hash ^ playerId.charCodeAt(place), 0x01000193);
  return `sign-out ${hash >>> 0}`;
}
