// Puts the compiled preload script into a module as text, so that it goes into the bundle of an app's main process.

import { readFileSync, writeFileSync } from "node:fs";

const text = readFileSync("dist/client/preload.cjs", "utf8");
writeFileSync("dist/client/preload-text.js", `export const PRELOAD_TEXT = ${JSON.stringify(text)};\n`);
