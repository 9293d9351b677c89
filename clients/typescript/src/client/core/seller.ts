// Selling from the app: prices, the Store's dialog, and the wait until a purchase shows.

import type { Answer, Offer, Offers, Plan, Purchase, RefreshOutcome } from "./answer.js";
import { type Failure, failure } from "./failure.js";
import type { Shop, Signal } from "./host.js";
import { asObject, asText } from "./json.js";
import type { Log } from "./log.js";
import type { Options } from "./options.js";
import { NO_LIMIT } from "./timers.js";
import { STOPPED, type Worker } from "./worker.js";

/** The parts of the client that selling uses. */
interface Client {
  get(entitlement: string): Answer;
  refresh(): Promise<RefreshOutcome>;
}

/** What the service's catalogue says of a product. */
interface Product {
  entitlements: string[];
  listed: boolean;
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
const NOT_LISTED = failure("not_listed", "The service's settings do not list this product", "contact_support");

export class Seller {
  /** By Store ID, from the call until the purchase has shown. */
  readonly #underWay = new Map<string, Promise<Purchase>>();
  /** For each purchase that has not shown in time, a test of whether it has since. */
  #latePurchases: (() => boolean)[] = [];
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
    const offerOf = (id: string) => found.find((offer) => asText(asObject(offer).storeId)?.toUpperCase() === id) ?? [];
    return { offers: storeIds.flatMap(offerOf), ...told() };
  }

  async overlappingPlans(asked: unknown): Promise<Plan[] | null> {
    const [storeId] = storeIdsIn([asked]) ?? [];
    const product = storeId ? await this.#product(storeId) : null;
    if (!product) return null;
    if (product.entitlements.length === 0) return [];

    // The player may just have cancelled a plan, or have bought one on another PC.
    const refreshed = await this.client.refresh();
    const answers = this.#answersFor(product);
    const plans = renewingPlans(answers);
    this.#latePurchases = this.#latePurchases.filter((isShown) => !isShown());
    const mayMissOne = refreshed === "postponed" || this.#underWay.size > 0 || this.#latePurchases.length > 0;
    return plans.length === 0 && (mayMissOne || !answers.every(isConfirmed)) ? null : plans;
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
    const isUnlocked = () => this.#isUnlocked(storeId, product);
    const obstacle = product?.listed === false ? this.log.report(NOT_LISTED) : this.#obstacleTo(storeId, product);
    if (obstacle) return { outcome, isUnlocked: false, ...told(obstacle) };
    if (await this.#waitUntil(isUnlocked)) return { outcome, isUnlocked: true, ...told() };
    this.#latePurchases.push(isUnlocked);
    return { outcome, isUnlocked: false, ...told(NOT_SHOWN) };
  }

  /** Why waiting would not help, though the Store lists the purchase. */
  #obstacleTo(storeId: string, product: Product | null): Failure | undefined {
    for (const { verdict, advice } of product ? this.#answersFor(product) : []) {
      const isBlocked = verdict?.status === "on_hold" || verdict?.status === "claimed";
      if (isBlocked && verdict.product_id === storeId)
        return failure(verdict.status, "The Store lists the purchase, but it gives no access", advice);
    }
    return undefined;
  }

  /** A product that gives no entitlement, such as coins, has nothing to wait for. */
  #isUnlocked(storeId: string, product: Product | null): boolean {
    if (product) return this.#answersFor(product).every((answer) => answer.isEntitled);
    const answers = this.worker.shown.names.map((name) => this.client.get(name));
    return answers.some(({ isEntitled, verdict }) => isEntitled && verdict?.product_id === storeId);
  }

  async #waitUntil(isShown: () => boolean): Promise<boolean> {
    const { state, timers } = this.worker;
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

/** Each plan once, though it may give several entitlements. */
function renewingPlans(answers: Answer[]): Plan[] {
  const plans = new Map<string, Plan>();
  for (const verdict of answers.flatMap((answer) => answer.verdict ?? [])) {
    const deciding = verdict.will_renew && verdict.source ? [{ ...verdict, source: verdict.source }] : [];
    for (const { source, product_id, grant_name, period_end } of [...deciding, ...(verdict.also_renewing ?? [])]) {
      const plan = { source, product_id, grant_name, period_end };
      plans.set(JSON.stringify(plan), plan);
    }
  }
  return [...plans.values()];
}

function isConfirmed({ verdict, problem }: Answer): boolean {
  return verdict !== null && !verdict.stale && problem === null;
}

function failed(why: Failure): Purchase {
  return { outcome: "failed", isUnlocked: false, ...told(why) };
}

function told(why?: Failure): Pick<Purchase, "advice" | "problem" | "cause"> {
  return { advice: why?.advice ?? "none", problem: why?.problem ?? null, cause: why?.cause ?? null };
}
