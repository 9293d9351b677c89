// Loads a bundled main process on the stand-in for Electron, buys from its page, and prints what the page has seen.

import Module, { createRequire } from "node:module";
import { resolve } from "node:path";
import { setImmediate } from "node:timers/promises";

import * as electron from "./electron.js";

const modules = Module as unknown as { _load(name: string, ...rest: unknown[]): unknown };
const load = modules._load.bind(Module);
modules._load = (name, ...rest) => (name === "electron" ? electron : load(name, ...rest));
Object.assign(process, { resourcesPath: process.cwd() });

createRequire(import.meta.url)(resolve("main.js"));
while (!electron.windows[0]?.isLoaded) await setImmediate();
console.log(
  await electron.windows[0].run("entitled.buy('9NSIMPRO0001').then((it) => `${it.outcome} ${it.isUnlocked}`)"),
);
electron.windows[0].child.kill();
process.exit();
