// Stands in for entitled-keys.exe, on an account of the simulator: key-program.js SIMULATOR ACCOUNT

import { simulatorKeys } from "entitled/client";

const [simulator = "", account = ""] = process.argv.slice(2);
const { ENTITLED_KEY_KIND: kind, ENTITLED_TICKET: ticket = "", ENTITLED_STORE_IDS: ids = "" } = process.env;
const keys = simulatorKeys(simulator, account);
const { signal } = new AbortController();

async function output(): Promise<unknown> {
  if (kind === "purchase" || kind === "collections") return keys({ kind, ticket, playerId: "player", signal });
  if (kind === "buy") return keys.shop({ kind, storeId: ids, signal });
  const offers = await keys.shop({ kind: "offers", storeIds: ids.split(" "), signal });
  if (!Array.isArray(offers)) return "";
  return offers.map((it) => [it.storeId, it.title, it.price, it.period, it.trial].join("\t")).join("\r\n");
}

try {
  console.log(await output());
} catch (error) {
  console.log("0x80072EE7");
  console.error(String(error));
  process.exitCode = 1;
}
