// The client in Electron's main process, and the main process's half of the bridge.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { app, BaseWindow, type IpcMainInvokeEvent, net, type WebContents } from "electron";

import { EntitledClient, type Listener } from "./core/client.js";
import type { KeySourceWithShop } from "./core/host.js";
import type { ClientOptions } from "./core/options.js";
import { keyProgram } from "./key-program.js";
import { fileStore } from "./node.js";
import { preloadFile } from "./preload-file.js";
import { systemClock } from "./system-clock.js";

/** For `webPreferences.preload`. It gives the page `window.entitled`. */
export const preload = preloadFile();

type AppWindow = Pick<BaseWindow, "isDestroyed" | "getNativeWindowHandle">;

export interface ElectronOptions extends Partial<ClientOptions> {
  address: string;
  /** The Store wants to know whose request it is. */
  window?: AppWindow;
}

/** Make it once the app is ready. It uses the system's proxy and certificates, and saves under `userData`. */
export function electronClient({ window, ...options }: ElectronOptions): EntitledClient {
  return new EntitledClient({
    ...options,
    keys: options.keys ?? electronKeys(window),
    fetch: options.fetch ?? ((url, request) => net.fetch(url, request)),
    store: options.store ?? fileStore(join(app.getPath("userData"), "entitled")),
    clock: options.clock ?? systemClock,
  });
}

/** The program must be inside the app's package, and outside its asar archive. */
export function electronKeys(
  window?: AppWindow,
  program = join(process.resourcesPath, "entitled-keys.exe"),
): KeySourceWithShop {
  return keyProgram(async (variables, signal) => {
    // The Store's dialog belongs over the window in which the player has just clicked.
    const focused = variables.ENTITLED_KEY_KIND === "buy" ? BaseWindow.getFocusedWindow() : null;
    const env = { ...process.env, ...variables, ENTITLED_WINDOW: handleOf(focused ?? window) };
    const child = spawn(program, [], { env, signal, windowsHide: true, stdio: ["ignore", "pipe", "pipe"] });
    const [stdout, stderr] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
    return { code: child.exitCode, stdout, stderr };
  });
}

/** Only a handle's low 32 bits count, on any Windows. Without one, the program looks for the app's window. */
function handleOf(window: AppWindow | undefined): string {
  return window && !window.isDestroyed() ? String(window.getNativeWindowHandle().readUInt32LE()) : "";
}

/** The entitlements that each page has asked for. It goes on listening when the next player's client comes. */
const asked = new WeakMap<WebContents, Set<string>>();
const MOST_REMEMBERED = 1000;

/** Answers the page's `window.entitled`. Gives a function that ends that, as before the next player's client. */
export function serveBridge(page: WebContents, client: EntitledClient): () => void {
  const { ipc } = page;
  const names = asked.get(page) ?? new Set();
  asked.set(page, names);
  const get = (entitlement: string) => {
    if (names.size < MOST_REMEMBERED) names.add(entitlement);
    return client.get(entitlement);
  };
  const calls: Record<string, (argument: unknown) => unknown> = {
    "entitled:get": (entitlement) => get(typeof entitlement === "string" ? entitlement : ""),
    "entitled:refresh": () => client.refresh(),
    // The client refuses anything but Store IDs.
    "entitled:offers": (storeIds) => client.offers(storeIds as string[]),
    "entitled:overlappingPlans": (storeId) => client.overlappingPlans(storeId as string),
    "entitled:buy": (storeId) => client.buy(storeId as string),
    "entitled:diagnostics": () => client.diagnostics(),
  };
  for (const [channel, call] of Object.entries(calls)) {
    ipc.handle(channel, (event: IpcMainInvokeEvent, argument: unknown) => {
      if (event.senderFrame?.parent !== null)
        throw new Error("Only the window's own page may ask, and no frame in it.");
      return call(argument);
    });
  }
  const tell: Listener = (entitlement, answer) => {
    page.send("entitled:changed", entitlement, answer);
  };
  for (const name of names) tell(name, client.get(name));
  const stopTelling = client.onChange(tell);
  let hasEnded = false;
  const end = () => {
    // By then the channels may be the next bridge's.
    if (hasEnded) return;
    hasEnded = true;
    stopTelling();
    for (const channel of Object.keys(calls)) ipc.removeHandler(channel);
    page.removeListener("destroyed", end);
  };
  page.once("destroyed", end);
  return end;
}
