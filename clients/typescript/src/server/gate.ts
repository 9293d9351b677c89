// Asking the gate about a request that has come to the backend.

import { EntitledError } from "./error.js";
import { type AnyHeaders, headerIn } from "./headers.js";
import { type CallOptions, errorIn, exchange, urlOf } from "./http.js";
import type { Verdict } from "./types.js";

interface Caller {
  /** The player's id, or their guest's. Null if there is none to be had. */
  customer_id: string | null;
  status: Verdict["status"] | null;
  entitled_until: string | null;
  period_end: string | null;
}

/** Decide on `access`. Unless that is `entitled`, `response` is a 403, 401 or 503 to send to the player. */
export type Admission =
  | ({ access: "entitled" } & Caller)
  | ({ access: "not_entitled"; response: Response } & Caller)
  | { access: "unauthenticated" | "unknown"; response: Response; error: EntitledError; customer_id: null };

export interface Question {
  base: URL;
  serviceToken: string;
  entitlement: string;
  /** Of the player's request. */
  headers: AnyHeaders;
}

export async function askTheGate(question: Question, options: CallOptions): Promise<Admission> {
  try {
    const url = urlOf(question.base, ["v1", "gate", question.entitlement]);
    const { response, text } = await exchange(url, { headers: headersFor(question), redirect: "manual" }, options);
    // A firewall's 403 is not a no, and a proxy's 200 is not a yes.
    const isTheGates = response.headers.has("entitled-customer");
    if (isTheGates && response.status === 200) return { access: "entitled", ...callerIn(response.headers) };
    if (isTheGates && response.status === 403) {
      return { access: "not_entitled", response: new Response(text, { status: 403 }), ...callerIn(response.headers) };
    }
    return refusal(errorIn(response, text, url));
  } catch (error) {
    if (error instanceof EntitledError) return refusal(error);
    throw error;
  }
}

function headersFor({ headers, serviceToken }: Question): Record<string, string> {
  const passed = ["authorization", "entitled-keys", "traceparent", "x-request-id"];
  const sent = Object.fromEntries(passed.map((name) => [name, headerIn(headers, name)]));
  // Without the backend's own token, all its players would share the rate limit of its address.
  if (sent["entitled-keys"]) sent.authorization = `Bearer ${serviceToken}`;
  return sent;
}

function callerIn(headers: Headers): Caller {
  const value = (name: string) => decodeURIComponent(headers.get(name) ?? "") || null;
  return {
    customer_id: value("entitled-customer"),
    status: value("entitled-status") as Caller["status"],
    entitled_until: value("entitled-until"),
    period_end: value("entitled-period-end"),
  };
}

/** The player is told only the code, since the message may name the service's address or settings. */
function refusal(error: EntitledError): Admission {
  const body = { code: error.code, request_id: error.request_id };
  if (error.httpStatus === 401 && error.code !== "invalid_reply") {
    const response = Response.json(body, { status: 401, headers: { "www-authenticate": "Bearer" } });
    return { access: "unauthenticated", response, error, customer_id: null };
  }
  const headers = { "retry-after": String((error.retryAfterMs ?? 5000) / 1000) };
  return { access: "unknown", response: Response.json(body, { status: 503, headers }), error, customer_id: null };
}
