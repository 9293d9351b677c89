// Electron takes a preload script only as a file. A bundled app has no node_modules, and so not the package's own.

import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { app } from "electron";

import { PRELOAD_TEXT } from "./preload-text.js";

/** The package's own script if that is there, and otherwise a copy under `userData`. */
export function preloadFile(): string {
  try {
    const own = join(dirname(fileURLToPath(import.meta.url)), "preload.cjs");
    if (holdsTheScript(own)) return own;
  } catch {
    // A bundle in CommonJS has no `import.meta`.
  }
  const copy = join(app.getPath("userData"), "entitled-preload.cjs");
  try {
    mkdirSync(dirname(copy), { recursive: true });
    if (!holdsTheScript(copy)) writeFileSync(copy, PRELOAD_TEXT);
  } catch (error) {
    // The app must still start, and may have a preload script of its own.
    process.emitWarning(`entitled cannot write its preload script: ${String(error)}`);
  }
  return copy;
}

function holdsTheScript(file: string): boolean {
  try {
    return readFileSync(file, "utf8") === PRELOAD_TEXT;
  } catch {
    return false;
  }
}
