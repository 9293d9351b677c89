export type { Bridge } from "./bridge.js";
export type {
  Access,
  Advice,
  Answer,
  Balances,
  Offer,
  Offers,
  Plan,
  Purchase,
  RefreshOutcome,
  Verdict,
} from "./core/answer.js";
export { EntitledClient, type Listener } from "./core/client.js";
export { KeyError } from "./core/failure.js";
export type {
  Clock,
  DialogOutcome,
  Fetch,
  KeyRequest,
  KeySource,
  KeySourceWithShop,
  Shop,
  ShopRequest,
  Store,
  Timer,
} from "./core/host.js";
export type { ClientOptions } from "./core/options.js";
export { simulatorKeys } from "./simulator-keys.js";
export { systemClock } from "./system-clock.js";
export { webStore } from "./web-store.js";
