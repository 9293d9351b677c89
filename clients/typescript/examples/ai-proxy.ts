// Passes payers' prompts to a model, with a daily quota for each. Run it with: deno serve -A ai-proxy.ts
import process from "node:process";
import { Entitled } from "entitled/server";

const { ENTITLED_URL = "", ENTITLED_TOKEN = "", AI_URL = "", AI_KEY = "", AI_MODEL } = process.env;
const entitled = new Entitled({ url: ENTITLED_URL, token: ENTITLED_TOKEN });
const PROMPTS_A_DAY = Number(process.env.PROMPTS_A_DAY ?? 100);
// With more than one process, keep the counts in your database.
const counts = new Map<string, { day: string; prompts: number }>();

function takeTurn(payer: string): boolean {
  const day = new Date().toISOString().slice(0, 10);
  const last = counts.get(payer);
  const prompts = last?.day === day ? last.prompts + 1 : 1;
  counts.set(payer, { day, prompts });
  return prompts <= PROMPTS_A_DAY;
}

export default {
  async fetch(request: Request): Promise<Response> {
    const admission = await entitled.gate(request, "pro");
    if (admission.access !== "entitled") return admission.response;
    // A payer has no id while the service's database is away. They are let in.
    if (admission.customer_id && !takeTurn(admission.customer_id)) return new Response("Tomorrow.", { status: 429 });

    // The player chooses only the prompt. The model and the length are yours, since you pay for them.
    const messages = [{ role: "user", content: (await request.text()).slice(0, 20_000) }];
    const body = JSON.stringify({ model: AI_MODEL, max_completion_tokens: 1000, messages });
    const headers = { authorization: `Bearer ${AI_KEY}`, "content-type": "application/json" };
    const reply = await fetch(AI_URL, { method: "POST", headers, body });
    if (reply.ok) return new Response(reply.body, { headers: { "content-type": "application/json" } });
    // The model's own 401 or 403 would read as "not paid".
    console.error("the model failed:", reply.status, await reply.text());
    return new Response("The model failed.", { status: 502 });
  },
};
