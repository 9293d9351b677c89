// How Electron and Tauri talk to entitled-keys.exe, whose source is in clients/keys.

import type { Offer } from "./core/answer.js";
import { KeyError } from "./core/failure.js";
import type { DialogOutcome, KeySource, KeySourceWithShop, Shop } from "./core/host.js";

export interface Ending {
  code: number | null;
  stdout: string;
  stderr: string;
}

/** Starts the program with these variables. A ticket does not belong on a command line, which others can read. */
type Run = (variables: Record<string, string>, signal: AbortSignal) => Promise<Ending>;

const NOT_PACKAGED = 2;
const ELEVATED = 3;
const OUT_OF_TIME = 4;

export function keyProgram(run: Run): KeySourceWithShop {
  const outputOf = async (variables: Record<string, string>, signal: AbortSignal) =>
    printedBy(await run(variables, signal).catch((error: unknown) => Promise.reject(cannotRun(error))));

  const keys: KeySource = ({ kind, ticket, playerId, signal }) =>
    outputOf({ ENTITLED_KEY_KIND: kind, ENTITLED_TICKET: ticket, ENTITLED_PLAYER_ID: playerId }, signal);
  const shop: Shop = async (request) => {
    const ids = request.kind === "buy" ? request.storeId : request.storeIds.join(" ");
    const printed = await outputOf({ ENTITLED_KEY_KIND: request.kind, ENTITLED_STORE_IDS: ids }, request.signal);
    return request.kind === "buy" ? (printed as DialogOutcome) : offersIn(printed);
  };
  return Object.assign(keys, { shop });
}

/** The program prints a line for each offer, with tabs between its parts. */
function offersIn(printed: string): Offer[] {
  const lines = printed.split(/\r?\n/).filter((line) => line !== "");
  return lines.map((line) => {
    const [storeId = "", title = "", price = "", period = "", trial = ""] = line.split("\t");
    return { storeId, title, price, period: period || null, trial: trial || null };
  });
}

/** On a failure, the program prints the HRESULT in place of its result. */
function printedBy({ code, stdout, stderr }: Ending): string {
  const printed = stdout.trim();
  if (code === 0) return printed;
  const hresult = /^0x[\dA-F]{8}$/i.test(printed) ? Number(printed) : 0;
  if (printed === "" && code !== OUT_OF_TIME) throw cannotRun(`It ended with the code ${String(code)}. ${stderr}`);
  if (code === NOT_PACKAGED || code === ELEVATED)
    throw new KeyError(stderr.trim(), { hresult, advice: "contact_support" });
  throw new KeyError(stderr.trim(), { hresult, advice: code === OUT_OF_TIME ? "try_later" : undefined });
}

function cannotRun(cause: unknown): KeyError {
  return new KeyError("entitled-keys.exe cannot be run.", { advice: "contact_support", cause });
}
