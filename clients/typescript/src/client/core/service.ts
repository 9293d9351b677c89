// The service's routes. Every failure is a reply with a problem, and is logged.

import type { Keys } from "./account.js";
import { type Failure, failure } from "./failure.js";
import type { HttpResponse } from "./host.js";
import { Identity } from "./identity.js";
import { asDate, asText, type JsonObject, parseObject } from "./json.js";
import type { Log } from "./log.js";
import type { Options } from "./options.js";
import type { PlayerState } from "./player-state.js";
import { Reply } from "./reply.js";
import { textOf } from "./response-text.js";
import type { Occasion, Schedule } from "./schedule.js";
import { signedToken } from "./signed-token.js";
import type { Outcome, Timers } from "./timers.js";

export const USER_AGENT = "entitled-typescript/0.1.0";

interface Request {
  method: "GET" | "POST" | "PUT";
  path: string;
  body?: JsonObject;
  /** A member that the reply must have, since a captive portal answers 200 too. */
  expects: string;
}

export class Service {
  readonly #identity: Identity;

  constructor(
    private readonly options: Options,
    private readonly state: PlayerState,
    private readonly schedule: Schedule,
    private readonly timers: Timers,
    private readonly log: Log,
  ) {
    this.#identity = new Identity(options.playerId);
  }

  getTickets(): Promise<Reply> {
    return this.#askInRound({ method: "GET", path: "/v1/tickets", expects: "expires_at" });
  }

  async check(keys: Keys, occasion: Occasion): Promise<Reply> {
    const ask = (token: boolean) =>
      this.#ask({
        method: "POST",
        path: "/v1/check",
        body: { ...bodyWith(keys, occasion), token },
        expects: "entitlements",
      });
    let reply = await ask(true);
    // A replica that has started without its database can decide, but not sign.
    if (reply.problem === "database_unavailable") reply = await ask(false);
    this.schedule.note(reply);
    return reply;
  }

  link(keys: Keys, occasion: Occasion): Promise<Reply> {
    const body = { ...bodyWith(keys, occasion), token: true };
    return this.#askInRound({ method: "PUT", path: "/v1/customers/me/keys", body, expects: "entitlements" });
  }

  read(occasion: Occasion): Promise<Reply> {
    const path = `/v1/customers/me/entitlements?token=true${occasion === "routine" ? "" : "&refresh=true"}`;
    return this.#askInRound({ method: "GET", path, expects: "entitlements" });
  }

  readBalances(): Promise<Reply> {
    return this.#ask({ method: "GET", path: "/v1/customers/me/consumables", expects: "consumables" });
  }

  readProduct(storeId: string): Promise<Reply> {
    return this.#ask({ method: "GET", path: `/v1/products/${storeId}`, expects: "listed" });
  }

  async #askInRound(request: Request): Promise<Reply> {
    const reply = await this.#ask(request);
    this.schedule.note(reply);
    return reply;
  }

  async #ask(request: Request): Promise<Reply> {
    const { fetch, address } = this.options;
    const { method, path } = request;
    const token = await this.#token();
    if (token.failure) return Reply.failed(token.failure);

    const headers: Record<string, string> = { "user-agent": USER_AGENT };
    if (token.text) headers.authorization = `Bearer ${token.text}`;
    if (request.body) headers["content-type"] = "application/json";
    const body = request.body && JSON.stringify(request.body);
    try {
      const [response, text] = await this.timers.within(async (signal) => {
        // A captive portal's redirect must not be sent the keys.
        const response = await fetch(address + path, { method, headers, body, redirect: "manual", signal });
        return [response, await textOf(response)] as const;
      });
      return this.#read(request, response, parseObject(text));
    } catch (error) {
      return Reply.failed(this.log.reportThrown("no_connection", `${method} ${path}`, error));
    }
  }

  /** Empty when checking by key. */
  async #token(): Promise<Outcome> {
    const { playerToken } = this.options;
    if (!playerToken) return { text: "" };
    const what = "No token from playerToken";
    const token = await this.timers.outcomeOf(playerToken, "unauthenticated", what);
    if (/[^\x20-\x7e]/.test(token.text)) {
      const cause = `${what}: it has a line break in it, or a letter that is not ASCII`;
      return { text: "", failure: this.log.report(failure("unauthenticated", cause)) };
    }
    return this.#identity.ownsToken(token.text, this.state.token) ? token : { text: "", failure: this.#wrongPlayer() };
  }

  #wrongPlayer(): Failure {
    const cause = "playerToken gives another player's token. Each player needs a client of their own";
    return this.log.report(failure("wrong_player", cause));
  }

  #read({ method, path, expects }: Request, { status, headers }: HttpResponse, body: JsonObject): Reply {
    const id = asText(body.request_id) ?? headers.get("x-request-id");
    const trace = id ? ` (request_id ${id})` : "";
    if (status !== 200 || body[expects] === undefined) {
      const detail = asText(body.detail) ?? "This is no reply of the service.";
      const cause = `${method} ${path}: HTTP ${status}${trace}. ${detail}`;
      const failed = Reply.failed(this.log.report(failure(asText(body.code) ?? "invalid_reply", cause)));
      failed.retryAfter = retryAfterIn(headers);
      return failed;
    }
    if (this.options.playerToken && !this.#identity.ownsAnswer(signedToken(body.token), this.state.token)) {
      return Reply.failed(this.#wrongPlayer());
    }

    this.state.clock.set(asDate(headers.get("date")));
    const reply = Reply.from(body);
    reply.trace = trace;
    for (const [name, code] of reply.undecided) {
      const why = reply.failureWith(name);
      // Why a key is empty has been logged already.
      if (why && code !== "key_empty") this.log.report(why);
    }
    return reply;
  }
}

/** A missing key is sent as an empty one. Left out of a link, it would count as owning nothing. */
function bodyWith(keys: Keys, occasion: Occasion): JsonObject {
  return { keys: [keys.purchase, keys.collections], refresh: occasion !== "routine" };
}

/** It is a number of seconds, or a date. */
function retryAfterIn(headers: HttpResponse["headers"]): number {
  const written = headers.get("retry-after") ?? "";
  if (/^\d+$/.test(written)) return Number(written);
  const until = asDate(written);
  const now = asDate(headers.get("date"));
  return until === null || now === null ? 0 : until - now;
}
