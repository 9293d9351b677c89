// All that the core needs of the world. It uses no global of Node or of a browser.

import type { Offer } from "./answer.js";

/** The host's `AbortSignal`, which the core only passes on. */
export type Signal = typeof globalThis extends { AbortSignal: { prototype: infer Hosts } } ? Hosts : unknown;

export interface HttpRequest {
  method: string;
  headers: Record<string, string>;
  body?: string;
  redirect: "manual";
  signal: Signal;
}

export interface HttpResponse {
  status: number;
  headers: { get(name: string): string | null };
  /** With it, a reply that is too long is not read to its end. */
  body?: { getReader(): ByteReader } | null;
  text(): Promise<string>;
}

export interface ByteReader {
  read(): Promise<{ done: boolean; value?: Uint8Array }>;
}

/** The standard `fetch` is one. */
export type Fetch = (url: string, request: HttpRequest) => Promise<HttpResponse>;

export interface Timer {
  /** Resolves when its time is up, or it is cut short. The signal is aborted at the same moment. */
  ended: Promise<void>;
  signal: Signal;
  cutShort(): void;
}

export interface Clock {
  /** The device's time, in milliseconds since 1970. */
  now(): number;
  /** Milliseconds from any start, on a clock that nobody can set. */
  steady(): number;
  timer(milliseconds: number): Timer;
}

/** Keeps one text for each player. It holds their keys, so keep it private. */
export interface Store {
  /** Null if there is none. If it cannot be read just now, fail: it is then not overwritten. */
  load(playerId: string): Promise<string | null> | string | null;
  /** Must leave either the old text or the new one, whenever the app is killed. */
  save(playerId: string, text: string): Promise<void> | void;
  delete(playerId: string): Promise<void> | void;
  /**
   * For a store that several windows or processes share: keeps the others out while `work` runs. The client loads
   * from such a store every 2 s, to follow the other windows.
   */
  lock?(work: () => Promise<void>): Promise<void>;
}

export interface KeyRequest {
  /** A purchase key shows subscriptions, and a collections key shows products. */
  kind: "purchase" | "collections";
  ticket: string;
  playerId: string;
  signal: Signal;
}

/** Turns a ticket into a Store ID key for whoever is signed in to the Store. To fail, throw a `KeyError`. */
export interface KeySource {
  (request: KeyRequest): Promise<string | null>;
  /** The client sells through this, unless its options name another `shop`. */
  shop?: Shop;
}

/** A key source that can sell. */
export type KeySourceWithShop = KeySource & { shop: Shop };

export type ShopRequest =
  { kind: "buy"; storeId: string; signal: Signal } | { kind: "offers"; storeIds: string[]; signal: Signal };

/** How the Store's dialog has ended, if it has not failed. */
export type DialogOutcome = "bought" | "already_owned" | "cancelled";

/**
 * The native part of selling. For `buy` it shows the Store's dialog, and for `offers` it gives those products that the
 * Store knows. To fail, throw a `KeyError`.
 */
export type Shop = (request: ShopRequest) => Promise<DialogOutcome | Offer[]>;
