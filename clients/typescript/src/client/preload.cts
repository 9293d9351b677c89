// A sandboxed preload script can load nothing but "electron", so this file stands alone.

// eslint-disable-next-line @typescript-eslint/no-require-imports -- Nor can it be an ES module.
import electron = require("electron");

import type { Answer, Bridge } from "./index.js" with { "resolution-mode": "import" };

const { contextBridge, ipcRenderer } = electron;

function ask<Result>(call: keyof Bridge, argument?: unknown): Promise<Result> {
  return ipcRenderer.invoke(`entitled:${call}`, argument) as Promise<Result>;
}

const bridge: Bridge = {
  get: (entitlement) => ask("get", entitlement),
  refresh: () => ask("refresh"),
  offers: (storeIds) => ask("offers", storeIds),
  overlappingPlans: (storeId) => ask("overlappingPlans", storeId),
  buy: (storeId) => ask("buy", storeId),
  diagnostics: () => ask("diagnostics"),
  onChange(listener) {
    // The event would give the page all of ipcRenderer.
    const relay = (_event: unknown, entitlement: string, answer: Answer) => {
      listener(entitlement, answer);
    };
    ipcRenderer.on("entitled:changed", relay);
    return () => {
      ipcRenderer.removeListener("entitled:changed", relay);
    };
  },
};
contextBridge.exposeInMainWorld("entitled", bridge);
