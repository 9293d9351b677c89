// What the app gives the client, and the defaults.

import type { Clock, Fetch, KeySource, Shop, Signal, Store } from "./host.js";

export interface ClientOptions {
  /** Of the service. It must be HTTPS, or on this machine. */
  address: string;
  keys: KeySource;
  fetch: Fetch;
  store: Store;
  clock: Clock;
  /** Gives prices, and opens the Store's dialog. By default that of `keys`. */
  shop?: Shop;
  /** Your id for the player, under which their state is saved. Required with a token. */
  playerId?: string;
  /** Gives a current token of your own sign-in. Without it, the client checks by key. */
  playerToken?: (signal: Signal) => Promise<string | null> | string | null;
  /** Whose answers are saved; by default the address. If the service moves, set it to the old one. */
  serviceId?: string;
  /** How long a yes with no end stands without word from the service. By default 30. */
  offlineDays?: number;
  /** Hears of every failure with its cause. Write it to your log. */
  onError?: (error: Error) => void;
}

export type Options = ClientOptions & Required<Pick<ClientOptions, "playerId" | "serviceId" | "offlineDays">>;

const ADDRESS = /^(https?:\/\/[^\s/?#@\\]+)(\/[^\s?#\\]*)?$/i;
const SAFE = /^https:|^http:\/\/(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?(\/|$)/;

export function completed(options: ClientOptions): Options {
  const { playerId = "", serviceId = "", offlineDays = 30 } = options;
  const address = normal(options.address);
  if (address === null || !SAFE.test(address)) {
    throw new TypeError("address: expected an https:// address, or http:// on this machine.");
  }
  if (options.playerToken && !playerId) {
    throw new TypeError("playerToken needs a playerId, or players would share their answers.");
  }
  if (!Number.isFinite(offlineDays) || offlineDays < 0) throw new TypeError("offlineDays: expected a number of days.");
  return {
    ...options,
    address,
    shop: options.shop ?? options.keys.shop,
    // An id from JavaScript may be a number, which would not match its own saved file.
    playerId: [playerId || "player"].join(),
    serviceId: normal(serviceId) ?? (serviceId || address),
    offlineDays,
  };
}

/** One spelling for each address. Null if it is none. */
function normal(address: string): string | null {
  const [, origin, path = ""] = ADDRESS.exec(address) ?? [];
  if (origin === undefined) return null;
  return origin.toLowerCase().replace(/^(https:.*):443$|^(http:.*):80$/, "$1$2") + path.replace(/\/+$/, "");
}
