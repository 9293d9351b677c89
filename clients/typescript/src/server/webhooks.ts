// From a delivery to a typed event.

import { Webhook } from "standardwebhooks";

import { EntitledError } from "./error.js";
import { type AnyHeaders, headerIn } from "./headers.js";
import type { Event } from "./types.js";

const HEADERS = ["webhook-id", "webhook-timestamp", "webhook-signature"];

/**
 * `body` must be the bytes as they came, and not parsed JSON. Throws `invalid_webhook` if the signature is wrong, or
 * over 5 minutes old.
 */
export function verifyWebhook(body: string | ArrayBuffer | Uint8Array, headers: AnyHeaders, secret: string): Event {
  const payload = body instanceof ArrayBuffer ? new Uint8Array(body) : body;
  if (typeof payload !== "string" && !ArrayBuffer.isView(payload)) {
    throw new TypeError("body: expected the raw text or bytes. In Express, put express.raw() on this route.");
  }
  // Apart, so that a mistyped secret does not read as a forged delivery.
  const webhook = new Webhook(secret.trim());
  const signed = Object.fromEntries(HEADERS.map((name) => [name, headerIn(headers, name)]));
  try {
    return webhook.verify(payload, signed) as Event;
  } catch (cause) {
    throw new EntitledError("invalid_webhook", cause instanceof Error ? cause.message : "It cannot be read.", {
      cause,
    });
  }
}
