import assert from "node:assert/strict";
import { test } from "node:test";
import { Entitled } from "entitled/server";

import { forward, GEMS, serve, startService, TOKEN } from "./stage.js";

const spending = (quantity: number) => ({ product_id: GEMS, quantity, tracking_id: crypto.randomUUID() });

test("a consume outlasts lost replies and a proxy's errors, and spends once", async (t) => {
  const { url, link, control } = await startService(t);
  await link("a", "owner");
  await control("PUT faults", [{ api: "consume", status: 408, after_effect: true, times: 1 }]);
  let count = 0;
  const proxy = await serve(t, async (request) => {
    const reply = await forward(url + request.url, request);
    return [reply, "drop" as const, new Response("<html>", { status: 404 })][count++] ?? reply;
  });
  const entitled = new Entitled({ url: proxy, token: TOKEN });
  const first = spending(200);
  const result = await entitled.consume("a", first);
  assert.deepEqual([result.outcome, count], ["spent", 4]);
  assert.equal((await entitled.balances("a")).get(GEMS), 300);

  assert.equal((await entitled.consume("a", spending(301))).outcome, "refused");
  assert.equal((await entitled.consume("nobody", spending(1))).outcome, "refused");
  await assert.rejects(entitled.consume("a", { ...first, quantity: 1 }), { code: "conflict", reason: "other_body" });
  await assert.rejects(new Entitled({ url, token: "wrong" }).consume("a", first), { code: "unauthenticated" });
});

test("a consume that is never answered is unknown, and its other ends are told apart", async (t) => {
  const problem = (status: number, code: string, reason?: string) =>
    Response.json({ code, reason, detail: "", request_id: "r1" }, { status });
  const replies: Response[] = [];
  const entitled = new Entitled({
    url: await serve(t, () => replies.shift() ?? problem(503, "draining")),
    token: TOKEN,
  });
  const unknown = { code: "outcome_unknown", request_id: "r1" };
  await assert.rejects(entitled.consume("a", spending(1), { timeoutMs: 100 }), unknown);
  await assert.rejects(entitled.consume("a", spending(1), { signal: AbortSignal.timeout(60) }), {
    name: "TimeoutError",
  });
  for (const [last, outcome] of [
    [problem(409, "conflict", "abandoned"), "abandoned"],
    [problem(409, "conflict", "erased"), "erased"],
    [problem(404, "unknown_customer"), "erased"],
  ] as const) {
    replies.push(problem(409, "conflict", "under_way"), last);
    assert.equal((await entitled.consume("a", spending(1))).outcome, outcome);
  }
});
