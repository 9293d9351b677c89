// Takes in what an earlier launch, or another window of the app, has saved.

import { Account, type SavedVerdict } from "./account.js";
import { isSameJson, type JsonObject } from "./json.js";
import type { PlayerState } from "./player-state.js";
import { signedToken } from "./signed-token.js";

/** `seen` is what was saved when this client last looked. */
export function merge(state: PlayerState, saved: JsonObject, seen: JsonObject): void {
  if (isSameJson(saved, seen)) return;
  state.clock.merge(saved.clock);
  const theirs = accountsIn(saved);
  const before = accountsIn(seen);
  dropWhatTheyReplaced(state.accounts, theirs, before);
  const hasTakenAny = takeTheirNews(state.accounts, theirs, before);
  if (hasTakenAny || state.token.text === "") state.token = signedToken(saved.token);
  keepTheNewestOfEachPurchase(state.accounts);
}

function accountsIn({ accounts }: JsonObject): Account[] {
  return Array.isArray(accounts) ? accounts.map((json) => Account.from(json)) : [];
}

function sameIn(accounts: Account[], { keys }: Account): Account | undefined {
  return accounts.find((other) => other.keys.purchase === keys.purchase && other.keys.collections === keys.collections);
}

function isIn(account: Account | undefined, name: string, saved: SavedVerdict): boolean {
  return isSameJson(account?.verdicts.get(name)?.verdict, saved.verdict);
}

function dropWhatTheyReplaced(ours: Account[], theirs: Account[], before: Account[]): void {
  for (const account of ours) {
    for (const [name, saved] of account.verdicts) {
      const wasSaved = isIn(sameIn(before, account), name, saved);
      const isGone = !sameIn(theirs, account)?.verdicts.has(name);
      // A file that was deleted or damaged has nothing in its place.
      const isReplaced = theirs.some((other) => other.verdicts.get(name)?.isNewerThan(saved));
      if (wasSaved && isGone && isReplaced) account.verdicts.delete(name);
    }
  }
}

/** Gives whether any verdict was taken. A signed verdict goes with the verdicts that it signs. */
function takeTheirNews(ours: Account[], theirs: Account[], before: Account[]): boolean {
  let hasTakenAny = false;
  // Ours stay last, since they are of the Store account that this client has seen signed in.
  let place = 0;
  for (const account of theirs) {
    const earlier = sameIn(before, account);
    const news = [...account.verdicts].filter(([name, saved]) => !isIn(earlier, name, saved));
    if (earlier && news.length === 0) continue;
    let own = sameIn(ours, account);
    if (!own) {
      own = new Account(account.keys, account.madeAt);
      ours.splice(place++, 0, own);
    }
    for (const [name, saved] of news) {
      const held = own.verdicts.get(name);
      if (held && !saved.isNewerThan(held)) continue;
      own.verdicts.set(name, saved);
      own.guestId = account.guestId ?? own.guestId;
      own.token = account.token;
      hasTakenAny = true;
    }
  }
  return hasTakenAny;
}

/** Each window makes its own keys for one Store account. */
function keepTheNewestOfEachPurchase(accounts: Account[]): void {
  for (const account of accounts) {
    for (const [name, saved] of account.verdicts) {
      if (saved.purchaseId === null) continue;
      const others = accounts.map((other) => other.verdicts.get(name));
      const isOutdated = others.some((other) => other?.purchaseId === saved.purchaseId && other.isNewerThan(saved));
      if (isOutdated) account.verdicts.delete(name);
    }
  }
}
