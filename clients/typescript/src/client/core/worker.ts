// The background loop: it waits until a round is due, runs it, and saves and shows the answers.

import { type Keys, NO_KEYS } from "./account.js";
import { Allowance } from "./allowance.js";
import type { RefreshOutcome } from "./answer.js";
import { ByKey } from "./by-key.js";
import { ByPlayer } from "./by-player.js";
import { type Failure, failure } from "./failure.js";
import { KeyMaker } from "./key-maker.js";
import type { Log } from "./log.js";
import type { Options } from "./options.js";
import { PlayerState } from "./player-state.js";
import { Reply } from "./reply.js";
import { Saves } from "./saves.js";
import { type Occasion, Schedule } from "./schedule.js";
import { Service } from "./service.js";
import { ShownAnswers } from "./shown-answers.js";
import { signedToken } from "./signed-token.js";
import { Timers } from "./timers.js";
import { Wishes } from "./wishes.js";

/** The device's clock can jump, so it is looked at this often. */
const TICK_SECONDS = 0.25;
export const STOPPED = failure("stopped", "The client is not running");

const SIGNED_OUT = failure("signed_out", "Another window has signed the player out", "none");

export class Worker {
  readonly state: PlayerState;
  readonly timers: Timers;
  readonly saves: Saves;
  readonly service: Service;
  readonly shown = new ShownAnswers();
  readonly wishes = new Wishes();
  readonly #schedule = new Schedule();
  readonly #balanceReads = new Allowance(10);
  readonly #maker: KeyMaker;
  readonly #way: ByKey | ByPlayer;
  /** Empty until the first round has ended. */
  #latest = new Reply();
  /** A refresh has been asked for, as after a purchase, and every round since has failed. */
  #mayHaveBought = false;

  constructor(
    options: Options,
    private readonly log: Log,
    private readonly tell: () => void,
  ) {
    this.state = new PlayerState(options);
    this.timers = new Timers(options.clock, log);
    this.saves = new Saves(options, this.state, log);
    this.service = new Service(options, this.state, this.#schedule, this.timers, log);
    this.#maker = new KeyMaker(options, this.service, this.timers, log);
    const Way = options.playerToken ? ByPlayer : ByKey;
    this.#way = new Way(this.service, this.#maker, this.state, () => this.#keep());
  }

  /** Those of the Store account that was seen last. */
  get keys(): Keys {
    return this.#maker.latest ?? this.state.accounts.findLast((account) => account.hasKeys)?.keys ?? NO_KEYS;
  }

  async load(): Promise<void> {
    await this.saves.load();
    this.#show();
    this.tell();
  }

  async run(): Promise<void> {
    while (!this.timers.isStopped) await this.#step();
    this.wishes.takeWishForBalances()(Reply.failed(STOPPED));
    this.wishes.settle();
  }

  /** For when it has stopped. */
  forget(why?: Failure): void {
    this.state.accounts = [];
    this.state.token = signedToken(null);
    this.#maker.latest = undefined;
    this.shown.show(new Map(), why);
  }

  async #step(): Promise<void> {
    if (await this.saves.doWhatIsDue()) this.#show();
    if (this.saves.isSignedOut) {
      this.forget(SIGNED_OUT);
      this.tell();
      this.timers.stop();
      return;
    }
    this.tell();
    const elapsed = this.state.clock.elapsed();
    const occasion = this.wishes.takeDueRound(
      this.#schedule,
      this.state.waitsForTheNetwork(this.#latest, this.#mayHaveBought),
      elapsed,
    );
    if (occasion) {
      await this.#endRound(await this.#guard(this.#way.ask(occasion)), occasion);
    } else if (this.wishes.wantsBalances && this.#balanceReads.tryTake(elapsed)) {
      const give = this.wishes.takeWishForBalances();
      give(await this.#guard(this.service.readBalances()));
    } else {
      await this.timers.pause(TICK_SECONDS, this.wishes.next());
    }
  }

  #guard(asking: Promise<Reply>): Promise<Reply> {
    return asking.catch((error: unknown) =>
      Reply.failed(this.log.reportThrown("internal", "The client has a fault", error)),
    );
  }

  async #endRound(reply: Reply, occasion: Occasion): Promise<void> {
    // A round that was cut short has found out nothing.
    if (this.timers.isStopped) return;
    this.#latest = reply;
    this.#mayHaveBought = (this.#mayHaveBought || occasion === "refresh") && reply.failure !== undefined;
    await this.saves.save();
    this.#show();
    const hasGained = this.shown.hasGainedOver(this.wishes.heldBefore, this.state.clock.now());
    this.#schedule.endRound(reply, occasion, hasGained, this.state);
    if (occasion === "refresh") this.wishes.endRefresh(hasGained ? "gained" : outcomeWithoutGain(reply));
  }

  #show(): void {
    this.shown.show(this.state.answers(this.#latest), this.#latest.failureWith(""));
  }

  /** The rest of the round may take long, and the player may quit before its end. */
  async #keep(): Promise<void> {
    const now = this.state.clock.now();
    const before = this.shown.holdings(now);
    this.shown.showGains(this.state.answers(new Reply()), now);
    if (this.shown.hasGainedOver(before, now)) await this.saves.save();
    this.tell();
  }
}

function outcomeWithoutGain(reply: Reply): RefreshOutcome {
  if (reply.problem === "rate_limited") return "postponed";
  return reply.problems.length === 0 ? "nothing_new" : "failed";
}
