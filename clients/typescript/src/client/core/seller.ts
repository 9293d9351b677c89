// Selling from the app: prices, the Store's dialog, and the wait until a purchase shows.

import type { Answer, Offer, Offers, Purchase, RefreshOutcome, Verdict } from "./answer.js";
import { type Failure, failure } from "./failure.js";
import type { Shop, Signal } from "./host.js";
import type { Log } from "./log.js";
import type { Options } from "./options.js";
import { NO_LIMIT } from "./timers.js";
import { STOPPED, type Worker } from "./worker.js";

/** The parts of the client that selling uses. */
interface Client {
  get(entitlement: string): Answer;
  refresh(): Promise<RefreshOutcome>;
  wait(): Promise<void>;
}

/** What the service's catalogue says of a product. */
interface Product {
  entitlements: string[];
  subscription: boolean;
}

const STORE_ID = /^[A-Z\d]{12}$/;
const MOST_OFFERS = 100;
/** The client goes on asking for longer, but `buy` does not keep its caller waiting for that. */
const LONGEST_WAIT_TO_SHOW = 60;
const NEVER = new Promise(() => undefined);

const NO_SHOP = failure("no_shop", "The key source cannot sell. Give the client a shop");
const INVALID_ID = failure("invalid_store_id", `Expected up to ${MOST_OFFERS} Store IDs, such as 9NBLGGH4TNMP`);
const DIALOG_OPEN = failure("dialog_open", "The Store's dialog is open for another product");
const NOT_SHOWN = failure("not_shown_yet", "The purchase does not show yet. The client goes on asking");

export class Seller {
  /** By Store ID, from the call until the purchase has shown. */
  readonly #underWay = new Map<string, Promise<Purchase>>();
  #isDialogOpen = false;

  constructor(
    private readonly options: Options,
    private readonly worker: Worker,
    private readonly client: Client,
    private readonly log: Log,
  ) {}

  async offers(asked: unknown): Promise<Offers> {
    const storeIds = storeIdsIn(asked);
    if (!storeIds) return { offers: [], ...told(this.log.report(INVALID_ID)) };
    if (storeIds.length === 0) return { offers: [], ...told() };

    const found = await this.#askShop("No offers", (shop, signal) => shop({ kind: "offers", storeIds, signal }));
    if (!Array.isArray(found)) return { offers: [], ...told(this.#failureIn(found)) };
    const offerOf = (id: string) => found.find((offer) => offer.storeId.toUpperCase() === id) ?? [];
    return { offers: storeIds.flatMap(offerOf), ...told() };
  }

  async overlappingPlans(asked: unknown): Promise<Verdict[] | null> {
    const [storeId] = storeIdsIn([asked]) ?? [];
    const product = storeId ? await this.#product(storeId) : null;
    if (!product) return null;
    if (!product.subscription) return [];

    await this.client.wait();
    const plans = () => renewingPlans(this.#answersFor(product), storeId);
    // The player may just have cancelled, as the app has told them to.
    if (plans()?.length !== 0) await this.client.refresh();
    return plans();
  }

  buy(asked: unknown): Promise<Purchase> {
    const [storeId] = storeIdsIn([asked]) ?? [];
    if (!storeId) return Promise.resolve(failed(this.log.report(INVALID_ID)));
    const purchase = this.#underWay.get(storeId) ?? this.#buy(storeId).finally(() => this.#underWay.delete(storeId));
    this.#underWay.set(storeId, purchase);
    return purchase;
  }

  async #buy(storeId: string): Promise<Purchase> {
    if (this.#isDialogOpen) return failed(DIALOG_OPEN);
    this.#isDialogOpen = true;
    const openDialog = (shop: Shop, signal: Signal) => shop({ kind: "buy", storeId, signal });
    const outcome = await this.#askShop(`Cannot buy ${storeId}`, openDialog, NO_LIMIT);
    this.#isDialogOpen = false;

    // A dialog that fails, or is closed late, may have taken the money all the same.
    const refreshing = this.client.refresh();
    if (outcome === "cancelled") return { outcome, isUnlocked: false, ...told() };
    if (outcome !== "bought" && outcome !== "already_owned") return failed(this.#failureIn(outcome));

    const [product] = await Promise.all([this.#product(storeId), refreshing]);
    const isUnlocked = await this.#waitUntilShown(storeId, product);
    return { outcome, isUnlocked, ...told(isUnlocked ? undefined : NOT_SHOWN) };
  }

  /** A product that gives no entitlement, such as coins, has nothing to wait for. */
  async #waitUntilShown(storeId: string, product: Product | null): Promise<boolean> {
    const { shown, state, timers } = this.worker;
    const isGivenByIt = ({ isEntitled, verdict }: Answer) => isEntitled && verdict?.product_id === storeId;
    const isShown = () =>
      product
        ? this.#answersFor(product).every((answer) => answer.isEntitled)
        : shown.names.some((name) => isGivenByIt(this.client.get(name)));
    const deadline = state.clock.elapsed() + LONGEST_WAIT_TO_SHOW;
    while (!isShown() && !timers.isStopped && state.clock.elapsed() < deadline) await timers.pause(0.25, NEVER);
    return isShown();
  }

  #answersFor(product: Product): Answer[] {
    return product.entitlements.map((name) => this.client.get(name));
  }

  /** Null if the service could not be asked. */
  async #product(storeId: string): Promise<Product | null> {
    const { body } = await this.worker.service.readProduct(storeId);
    return Array.isArray(body.entitlements) ? (body as unknown as Product) : null;
  }

  async #askShop(
    what: string,
    ask: (shop: Shop, signal: Signal) => ReturnType<Shop>,
    seconds?: number,
  ): Promise<string | Offer[] | Failure> {
    const { shop } = this.options;
    const { timers } = this.worker;
    if (!shop) return this.log.report(NO_SHOP);
    try {
      return await timers.within((signal) => ask(shop, signal), seconds);
    } catch (error) {
      return timers.isStopped ? STOPPED : this.log.reportThrown("shop_failed", what, error);
    }
  }

  /** A shop of the app's own can give anything. */
  #failureIn(given: unknown): Failure {
    if (given instanceof Object && "problem" in given) return given as Failure;
    return this.log.report(failure("shop_failed", "The shop gave neither an outcome nor offers", "contact_support"));
  }
}

/** In capitals, and each once. Null unless all are Store IDs, since a page can send anything. */
function storeIdsIn(asked: unknown): string[] | null {
  if (!Array.isArray(asked) || asked.length > MOST_OFFERS) return null;
  const ids = Array.from(asked, (id) => (typeof id === "string" ? id.trim().toUpperCase() : ""));
  return ids.every((id) => STORE_ID.test(id)) ? [...new Set(ids)] : null;
}

/** Each once, though it gives several entitlements. Null if none is known, and there may be one. */
function renewingPlans(answers: Answer[], exceptStoreId: string | undefined): Verdict[] | null {
  const plans = new Map<string, Verdict>();
  for (const { verdict } of answers) {
    if (!verdict?.will_renew || verdict.product_id === exceptStoreId) continue;
    plans.set(verdict.purchase_id ?? `grant ${verdict.grant_name ?? ""}`, verdict);
  }
  const isUnknown = plans.size === 0 && answers.some((answer) => answer.access === "unknown");
  return isUnknown ? null : [...plans.values()];
}

function failed(why: Failure): Purchase {
  return { outcome: "failed", isUnlocked: false, ...told(why) };
}

function told(why?: Failure): Pick<Purchase, "advice" | "problem" | "cause"> {
  return { advice: why?.advice ?? "none", problem: why?.problem ?? null, cause: why?.cause ?? null };
}
