// What tests use on every runtime.

import { SignJWT } from "jose";

export const TOKEN = "simulated-token-with-every-scope";
export const SECRET = `whsec_${btoa("a webhook's signing secret")}`;
export const GEMS = "9NSIMGEM0001";

const SIGN_IN_SECRET = "sign-in-secret-sign-in-secret-sign-in";
export const SIGN_IN = {
  AUTH__PLAYERS__ISSUER: "studio",
  AUTH__PLAYERS__AUDIENCE: "game",
  AUTH__PLAYERS__HS256_SECRET: SIGN_IN_SECRET,
};

export function signIn(sub: string): Promise<string> {
  const token = new SignJWT({ iss: "studio", aud: "game", sub }).setProtectedHeader({ alg: "HS256" });
  return token.setExpirationTime("1h").sign(new TextEncoder().encode(SIGN_IN_SECRET));
}

export interface Received {
  method: string;
  url: string;
  headers: Record<string, string>;
  body: string;
}

/** "drop" closes the connection without a reply. */
export type Handler = (request: Received) => Promise<Response | "drop"> | Response | "drop";

export function forward(url: string, { method, headers, body }: Received): Promise<Response> {
  const kept = Object.entries(headers).filter(([name]) =>
    /^(webhook-|entitled-|authorization|content-type)/.test(name),
  );
  return fetch(url, { method, headers: kept, body: body || undefined });
}

export async function eventually(what: string, condition: () => Promise<boolean> | boolean) {
  const deadline = performance.now() + 60_000;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`never happened: ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
}
