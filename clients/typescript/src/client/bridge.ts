import type { Answer, Offers, Plan, Purchase, RefreshOutcome } from "./core/answer.js";
import type { Listener } from "./core/client.js";

/** All that a page in Electron can do, as `window.entitled`. Nothing that it gives has a key or a token. */
export interface Bridge {
  get(entitlement: string): Promise<Answer>;
  /** Gives a function that removes the listener. */
  onChange(listener: Listener): () => void;
  refresh(): Promise<RefreshOutcome>;
  offers(storeIds: readonly string[]): Promise<Offers>;
  overlappingPlans(storeId: string): Promise<Plan[] | null>;
  buy(storeId: string): Promise<Purchase>;
  diagnostics(): Promise<string>;
}
