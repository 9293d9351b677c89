// Folders and programs that tests on Node need.

import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import type { TestContext } from "node:test";

export function temporaryFolder(t: TestContext): string {
  const folder = mkdtempSync(join(tmpdir(), "entitled-"));
  t.after(() => {
    rmSync(folder, { recursive: true, maxRetries: 5 });
  });
  return folder;
}

/** A project outside the checkout, which has installed the packed file and `others`. */
export function projectWithThePackage(t: TestContext, ...others: string[]): string {
  const cwd = temporaryFolder(t);
  execFileSync("npm", ["pack", "--silent", "--pack-destination", cwd]);
  writeFileSync(join(cwd, "package.json"), '{"type": "module"}');
  execFileSync("npm", ["install", "--silent", "--prefer-offline", "./entitled-0.1.0.tgz", ...others], { cwd });
  return cwd;
}

/** Writes a stand-in for entitled-keys.exe. */
export function writeKeyProgram(file: string, simulator: string, account: string): void {
  const script = resolve("build/test/client/key-program.js");
  writeFileSync(file, `#!/bin/sh\nexec "${process.execPath}" "${script}" ${simulator} ${account}\n`, { mode: 0o755 });
}
