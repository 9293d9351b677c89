import assert from "node:assert/strict";
import { test } from "node:test";
import { type Answer, Entitled, EntitledError, TokenVerifier } from "entitled/server";

import { eventually, forward, serve, skipTime, startService, TOKEN } from "./stage.js";

const gist = (answer: Pick<Answer, "access"> & { error?: EntitledError }) => answer.error?.code ?? answer.access;

test("a check by key names its guest, whose grant a merge moves", async (t) => {
  const { url, entitled, keys } = await startService(t);
  const { customer_id: guest = "", token = "" } = await entitled.check(await keys("expired"), { token: true });
  assert.equal((await new TokenVerifier({ url }).verify(token, { customer: null })).customer_id, guest);
  await entitled.setGrant(guest, "pro", { until: null, reason: "a gift" });
  assert.equal(gist((await entitled.check(await keys("expired"))).get("pro")), "entitled");
  assert.equal(gist((await entitled.merge("a", { from: guest, reason: "signed in" })).get("pro")), "entitled");
  assert.equal(gist(await entitled.read(guest, "pro")), "not_entitled");
});

test("a read is a yes, a no or unknown, and one who never linked is a no", async (t) => {
  const { entitled, link, control } = await startService(t);
  const odd = "a/b?c#é %2F";
  assert.equal(gist((await link(odd, "active")).get("dlc")), "entitled");
  await link("lapsed", "expired");
  const read = async (customer: string, name = "pro") => gist(await entitled.read(customer, name, { max_age: 0 }));
  assert.deepEqual(
    [await read(odd), await read("lapsed"), await read("nobody")],
    ["entitled", "not_entitled", "not_entitled"],
  );
  assert.deepEqual(
    [await read(odd, "por"), await read(".."), await read("")],
    ["unknown_entitlement", "invalid_request", "invalid_request"],
  );
  assert.equal(gist((await entitled.readAll(odd)).get("constructor")), "unknown_entitlement");

  await control("PUT faults", [{ api: "recurrences", status: 400 }]);
  const answer = await entitled.read("lapsed", "pro", { refresh: true });
  assert(answer.access === "unknown");
  assert.deepEqual([answer.error.code, answer.error.httpStatus], ["store_reply_invalid", 502]);
  assert.match(answer.error.request_id ?? "", /^\w{32}$/);
  // @ts-expect-error An answer is no boolean.
  assert.equal(answer.entitled, undefined);
});

test("a player whose link has failed is unknown until the Store has been asked", async (t) => {
  const { entitled, link, control } = await startService(t);
  await control("PUT faults", [{ api: "recurrences", status: 400 }]);
  await assert.rejects(link("new", "active"), { code: "store_reply_invalid" });
  assert.equal(gist(await entitled.read("new", "pro")), "store_reply_invalid");
  assert.equal((await entitled.batch(["new"])).get("new")?.get("pro").access, "unknown");
  await control("PUT faults", []);
  await eventually("they are in", async () => gist(await entitled.read("new", "pro")) === "entitled");
});

test("a batch of any size has answers for everyone", async (t) => {
  const { entitled, link } = await startService(t);
  await link("c149", "active");
  const ids = [...Array.from({ length: 150 }, (_, number) => `c${number}`), "__proto__", ""];
  const all = [...(await entitled.batch(ids)).values()].map((answers) => gist(answers.get("pro")));
  assert.deepEqual(all.slice(148), ["not_entitled", "entitled", "not_entitled", "invalid_request"]);
  const refused = await new Entitled({ url: "http://127.0.0.1:1", token: TOKEN }).batch(["a"]);
  assert.equal(refused.get("a")?.get("pro").access, "unknown");
});

test("a proxy's page, a redirect and silence are unknown, and an abort rejects with its reason", async (t) => {
  const replies = [
    new Response("<html>", { status: 404 }),
    new Response("{}"),
    Response.redirect("http://127.0.0.1:1", 302),
  ];
  const paths: string[] = [];
  const url = await serve(t, (request) => {
    paths.push(request.url);
    return replies.shift() ?? new Promise(() => undefined);
  });
  const entitled = new Entitled({ url: `${url}/prefix/`, token: `${TOKEN}\r\n` });
  for (let left = 3; left > 0; left--) assert.equal(gist(await entitled.read("a", "pro")), "invalid_reply");
  assert.equal(paths[0], "/prefix/v1/customers/a/entitlements/pro");
  assert.equal(gist(await entitled.read("a", "pro", { timeoutMs: 50 })), "timeout");
  await assert.rejects(entitled.read("a", "pro", { signal: AbortSignal.timeout(50) }), { name: "TimeoutError" });
  await assert.rejects(entitled.batch(["a"], { signal: AbortSignal.abort(new Error("mine")) }), /mine/);
});

test("grants are set and removed, and a missing end is refused", async (t) => {
  const { entitled } = await startService(t);
  await entitled.removeNamedGrant("a", "pro", "web");
  const answer = (await entitled.setNamedGrant("a", "pro", "web", { until: null, reason: "r", version: 2 })).get("pro");
  assert.equal(answer.access === "entitled" && answer.verdict.grant_name, "web");
  await entitled.setGrant("a", "dlc", { until: new Date(Date.now() + 60_000).toISOString(), reason: "r" });
  await entitled.removeNamedGrant("a", "pro", "web", { version: 1 });
  await entitled.removeGrant("a", "dlc");
  const all = await entitled.readAll("a");
  assert.deepEqual([gist(all.get("pro")), gist(all.get("dlc"))], ["entitled", "not_entitled"]);
  await assert.rejects(entitled.removeNamedGrant("a", "pro", "web", { version: NaN }), { code: "invalid_request" });
  // @ts-expect-error It must be given.
  await assert.rejects(entitled.setGrant("a", "dlc", { reason: "r" }), { code: "invalid_request" });
});

test("the feed goes on from a cursor without skipping, and waits for more if asked to", async (t) => {
  const { entitled } = await startService(t);
  const grant = (customer: string) => entitled.setGrant(customer, "pro", { until: null, reason: "r" });
  for (let number = 0; number < 130; number++) await grant(`c${number}`);
  let after;
  for await (const { event, cursor } of entitled.events()) {
    after = cursor;
    if (event.data.customer_id === "c110") break;
  }
  const seen = [];
  for await (const { event } of entitled.events({ after, pollMs: 20 })) {
    assert(event.type === "entitlement.changed" && event.data.verdict.entitled);
    seen.push(event.data.customer_id);
    if (event.data.customer_id === "c129") setTimeout(() => void grant("late"), 100);
    if (event.data.customer_id === "late") break;
  }
  assert.deepEqual([seen[0], seen.length], ["c100", 31]);
});

test("a signed verdict counts for its own customer while it is fresh, also with the service down", async (t) => {
  const { url, entitled, keys, stop } = await startService(t);
  const { token = "" } = await entitled.link("a", await keys("trial"), { token: true, nonce: "n" });
  const verifier = new TokenVerifier({ url });
  const verify = async (more: object = {}) => {
    const answers = await verifier.verify(token, { customer: "a", nonce: "n", ...more });
    return ["pro", "dlc", "por"].map((name) => gist(answers.get(name)));
  };
  assert.deepEqual(await verify(), ["entitled", "not_entitled", "not_in_token"]);
  const refused = { code: "invalid_token" };
  for (const wrong of [{ customer: "b" }, { customer: null }, { nonce: "m" }])
    await assert.rejects(verify(wrong), refused);
  for (const wrong of [{ environment: "staging" }, { audience: "other" }]) {
    await assert.rejects(new TokenVerifier({ url, ...wrong }).verify(token, { customer: "a" }), refused);
  }
  await assert.rejects(verifier.verify(token.replace(/\.[^.]+$/, `.${"A".repeat(86)}`), { customer: "a" }), refused);

  await stop();
  skipTime(t, 90_000);
  assert.deepEqual(await verify({ max_age: 200 }), ["entitled", "not_entitled", "not_in_token"]);
  assert.deepEqual(await verify({ max_age: 60 }), ["outdated", "outdated", "not_in_token"]);
  const cold = await new TokenVerifier({ url }).verify(token, { customer: "a" });
  assert.equal(gist(cold.get("pro")), "no_connection");
  skipTime(t, 30 * 86_400_000);
  await assert.rejects(verify(), refused);
});

test("a token of a key that is not known yet is never called forged while the keys cannot be fetched", async (t) => {
  const { url, entitled, keys } = await startService(t);
  const { token = "" } = await entitled.link("a", await keys("trial"), { token: true });
  let fetches = 0;
  const verifierOf = async (isUp: boolean) => {
    const proxy = await serve(t, (request) => (fetches++, isUp ? forward(url + request.url, request) : "drop"));
    const verifier = new TokenVerifier({ url: proxy });
    return async () => gist((await verifier.verify(token, { customer: "a" })).get("pro"));
  };
  const verify = await verifierOf(true);
  assert.deepEqual(await Promise.all([verify(), verify()]), ["entitled", "entitled"]);
  assert.equal(fetches, 1);
  const failing = await verifierOf(false);
  assert.equal(await failing(), "no_connection");
  // Deno's fetch tries a dropped connection twice.
  const soFar = fetches;
  assert.deepEqual([await failing(), fetches], ["no_connection", soFar]);
});

test("a caller who joins a slow fetch of the signing keys keeps their own time limit and signal", async (t) => {
  const { url, entitled, keys } = await startService(t);
  const { token = "" } = await entitled.link("a", await keys("trial"), { token: true });
  let open: (value?: unknown) => void = () => undefined;
  const opened = new Promise((resolve) => (open = resolve));
  const proxy = await serve(t, (request) => opened.then(() => forward(url + request.url, request)));
  const verifier = new TokenVerifier({ url: proxy });
  const verify = async (more: object) => gist((await verifier.verify(token, { customer: "a", ...more })).get("pro"));
  const patient = verify({});
  assert.equal(await verify({ timeoutMs: 50 }), "timeout");
  await assert.rejects(verify({ signal: AbortSignal.abort(new Error("gone")) }), /gone/);
  open();
  assert.equal(await patient, "entitled");
});
