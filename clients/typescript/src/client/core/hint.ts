// What an HRESULT from the Store's calls means.

import type { Advice } from "./answer.js";

interface Hint {
  advice: Advice;
  text: string;
  refusesTicket?: boolean;
}

const UNREACHABLE: Hint = { advice: "try_later", text: "the Store cannot be reached" };
const HINTS = new Map<number, Hint>([
  [0x80070525, { advice: "sign_in_to_store", text: "nobody is signed in to the Microsoft Store" }],
  [0x803f6107, { advice: "contact_support", text: "this account has no licence for the game in this sandbox" }],
  [0x80073d54, { advice: "contact_support", text: "the app is not running from its package" }],
  [0x80070578, { advice: "contact_support", text: "the Store was given no valid window" }],
  [0x80072f8f, { advice: "try_later", text: "no secure connection to the Store; the device's clock may be wrong" }],
  [0x89245301, UNREACHABLE],
  [0x89245302, { advice: "try_later", text: "the Store has answered with an error" }],
]);

export function hintFor(hresult: number): Hint | undefined {
  const facility = hresult >>> 16;
  const code = hresult & 0xffff;
  // The errors of Windows' sockets and of its HTTP stacks.
  const isNetworkError = facility === 0x8007 && code >= 10_000 && code < 13_000;
  if (facility === 0x8019) return hintForStatus(code);
  return HINTS.get(hresult) ?? (isNetworkError ? UNREACHABLE : undefined);
}

function hintForStatus(status: number): Hint {
  const isRefusal = status >= 400 && status < 500 && status !== 408 && status !== 429;
  const text = `the Store has answered HTTP ${status}`;
  return { advice: isRefusal ? "contact_support" : "try_later", text, refusesTicket: isRefusal };
}
