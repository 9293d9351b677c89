// Reads a reply of a limited size, since a captive portal or a proxy may send anything.

import type { ByteReader, HttpResponse } from "./host.js";

/** Every host whose replies are streams has it. */
declare const TextDecoder: new () => { decode(bytes?: Uint8Array, options?: { stream: boolean }): string };

const LONGEST_REPLY = 4 << 20;

export async function textOf(response: HttpResponse): Promise<string> {
  const text = await (response.body?.getReader ? beginningOf(response.body.getReader()) : response.text());
  if (text.length > LONGEST_REPLY) throw new Error("The reply is over 4 MiB.");
  return text;
}

async function beginningOf(reader: ByteReader): Promise<string> {
  const decoder = new TextDecoder();
  let text = "";
  while (text.length <= LONGEST_REPLY) {
    const { done, value } = await reader.read();
    text += decoder.decode(value, { stream: !done });
    if (done) break;
  }
  return text;
}
