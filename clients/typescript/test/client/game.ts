// A game that the scenarios in clients/scenarios steer: one JSON command a line in, and one JSON reply a line out.

import { createInterface } from "node:readline";
import { type Balances, EntitledClient, KeyError, type KeySource, simulatorKeys, systemClock } from "entitled/client";
import { fileStore } from "entitled/client/node";

type Device = Record<
  "do" | "service" | "simulator" | "account" | "folder" | "player" | "token" | "service_id",
  string
> &
  Record<"purchase" | "collections", string> & { clock: number };

// The other clients have enums with these members, and one for all else.
const STATUSES = "active renewing in_grace on_hold pending expired revoked claimed none";
const SOURCES = "none subscription product grant";
const PROBLEMS = `none no_connection invalid_reply key_empty key_rejected store_unavailable rate_limited unauthenticated
  wrong_player unknown_entitlement`;
const ACCESS = { entitled: "Entitled", not_entitled: "NotEntitled", unknown: "Unknown" };
const word = (code: string) => code.replaceAll("_", "");
const among = (known: string, code: string) => (known.split(/\s+/).includes(code) ? word(code) : "other");

const changes: string[] = [];
const errors: string[] = [];
let outcome = "";
let balances: Balances | undefined;
let device: Device;

const keys: KeySource = (request) => {
  const behaviour = device[request.kind];
  if (behaviour.startsWith("0x")) throw new KeyError("the platform refused", { hresult: Number(behaviour) });
  if (behaviour === "throws") throw new Error(`it refused ${request.ticket}`);
  if (behaviour === "empty") return Promise.resolve(null);
  if (behaviour === "hangs") return new Promise(() => undefined);
  return simulatorKeys(device.simulator, device.account)(request);
};

function makeClient(): EntitledClient {
  const client = new EntitledClient({
    address: device.service,
    keys,
    fetch,
    store: fileStore(device.folder),
    clock: { ...systemClock, now: () => Date.now() + device.clock * 1000 },
    playerId: device.player,
    playerToken: device.token ? () => device.token : undefined,
    serviceId: device.service_id,
    onError: (error) => errors.push(error.message),
  });
  client.onChange((name, answer) => changes.push(`${name} ${ACCESS[answer.access]}`));
  return client;
}

let latestRefresh = 0;
async function obey(client: EntitledClient) {
  if (device.do === "start") await client.start();
  if (device.do === "sign out") await client.signOut();
  if (device.do === "resume") client.resume();
  if (device.do === "stop") client.stop();
  if (device.do === "refresh") {
    const number = ++latestRefresh;
    outcome = "";
    void client.refresh().then((result) => number === latestRefresh && (outcome = word(result)));
  }
  if (device.do === "balances") {
    balances = undefined;
    void client.balances().then((result) => (balances = result));
  }
}

function report(client: EntitledClient) {
  const all: Record<string, unknown> = {
    asking: client.isAsking,
    customer: client.customerId ?? "",
    signed: client.signedVerdict ?? "",
    diagnostics: client.diagnostics(),
    keys: client.exportKeys(),
    balances: balances && [balances.quantities, balances.problem ?? ""],
    changes,
    errors,
    outcome,
  };
  for (const name of ["pro", "dlc", "por"]) {
    const { access, isEntitled, isFresh, advice, verdict, problem, cause } = client.get(name);
    all[name] = [ACCESS[access], verdict?.status ?? "", problem ?? ""];
    all[`${name} values`] = {
      entitled: isEntitled,
      fresh: isFresh,
      advice: word(advice),
      source: among(SOURCES, verdict?.source ?? "none"),
      status: among(STATUSES, verdict?.status ?? ""),
      problem: among(PROBLEMS, problem ?? "none"),
      cause: cause ?? "",
      grant: verdict?.grant_name ?? "",
      "billing issue": verdict?.billing_issue ?? false,
      "paying twice": verdict?.paying_twice ?? false,
    };
  }
  return all;
}

let client: EntitledClient | undefined;
for await (const line of createInterface({ input: process.stdin })) {
  device = JSON.parse(line) as Device;
  client ??= makeClient();
  await obey(client);
  console.log(JSON.stringify(report(client)));
}
client?.stop();
