// The client in Tauri's web view.

import { Command } from "@tauri-apps/plugin-shell";

import { EntitledClient } from "./core/client.js";
import type { KeySourceWithShop } from "./core/host.js";
import type { ClientOptions } from "./core/options.js";
import { keyProgram } from "./key-program.js";
import { systemClock } from "./system-clock.js";
import { webStore } from "./web-store.js";

/** It uses the web view's `fetch`, so the service needs the app's origin in `server.cors_origins`. */
export function tauriClient(options: Partial<ClientOptions> & { address: string }): EntitledClient {
  const client = new EntitledClient({
    ...options,
    keys: options.keys ?? tauriKeys(),
    fetch: options.fetch ?? fetch,
    store: options.store ?? webStore(window),
    clock: options.clock ?? systemClock,
  });
  window.addEventListener("online", () => {
    client.resume();
  });
  return client;
}

/** `sidecar` is the program's entry in `bundle.externalBin`. It finds the app's window by itself. */
export function tauriKeys(sidecar = "binaries/entitled-keys"): KeySourceWithShop {
  return keyProgram(async (env) => Command.sidecar(sidecar, [], { env }).execute());
}
