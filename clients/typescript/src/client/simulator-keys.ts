import type { Offer } from "./core/answer.js";
import { KeyError } from "./core/failure.js";
import type { DialogOutcome, KeySource, KeySourceWithShop, Shop } from "./core/host.js";
import { parseObject } from "./core/json.js";

const PATHS = { purchase: "/purchase/v7.0/users/me/keys", collections: "/collections/v7.0/beneficiaries/me/keys" };

/** Keys, prices and purchases for an account of the simulated Store at `address`, to develop without a real one. */
export function simulatorKeys(address: string, account: string): KeySourceWithShop {
  /** Gives the `member` of the reply. */
  async function post(path: string, body: object, member: string, signal: AbortSignal): Promise<unknown> {
    const response = await fetch(address.replace(/\/+$/, "") + path, {
      method: "POST",
      headers: { authorization: `XBL3.0 x=${account}`, "content-type": "application/json" },
      body: JSON.stringify(body),
      signal,
    });
    const reply = parseObject(await response.text());
    if (reply[member] !== undefined) return reply[member];
    const message = `The simulator answered HTTP ${response.status} for the account ${account}.`;
    throw new KeyError(message, { hresult: Number(reply.hresult ?? 0) });
  }

  const keys: KeySource = async ({ kind, ticket, playerId, signal }) =>
    (await post(PATHS[kind], { serviceTicket: ticket, publisherUserId: playerId }, "key", signal)) as string;
  const shop: Shop = async ({ signal, ...request }) =>
    request.kind === "buy"
      ? ((await post("/purchase/dialog", request, "outcome", signal)) as DialogOutcome)
      : ((await post("/purchase/offers", request, "offers", signal)) as Offer[]);
  return Object.assign(keys, { shop });
}
