// The manual's example for Electron, bundled from the packed file, and started where there is no node_modules.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { builtinModules } from "node:module";
import { join, resolve } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import * as esbuild from "esbuild";
import * as vite from "vite";
import webpack from "webpack";

import { projectWithThePackage, temporaryFolder, writeKeyProgram } from "./files.js";
import { startService } from "./stage.js";

const BUNDLERS: Record<string, (entry: string, folder: string) => Promise<unknown>> = {
  // These are the settings of @electron-forge/plugin-vite 7.11 for a main process, under their names in Vite 8.
  vite: (entry, outDir) =>
    vite.build({
      configFile: false,
      logLevel: "error",
      resolve: { conditions: ["node"], mainFields: ["module", "jsnext:main", "jsnext"] },
      build: {
        outDir,
        minify: true,
        lib: { entry, fileName: () => "[name].js", formats: ["cjs"] },
        rolldownOptions: { external: ["electron", ...builtinModules.flatMap((name) => [name, `node:${name}`])] },
      },
    }),
  esbuild: (entry, outdir) =>
    esbuild.build({ entryPoints: [entry], outdir, bundle: true, platform: "node", external: ["electron"] }),
  webpack: async (entry, path) => {
    const compiler = webpack({ entry, output: { path }, mode: "production", target: "electron-main" });
    const stats = await promisify(compiler.run.bind(compiler))();
    assert(!stats?.hasErrors(), stats?.toString());
  },
};

test("a bundled main process starts, and its page can buy", async (t) => {
  const { url, simulator, control } = await startService(t);
  const project = projectWithThePackage(t);
  const entry = join(project, "main.js");
  writeFileSync(entry, readFileSync("examples/electron.ts", "utf8").replace("https://entitled.example", url));
  const apps = Object.entries(BUNDLERS).map(([name, bundle]) => ({ name, bundle, cwd: temporaryFolder(t) }));
  for (const { bundle, cwd } of apps) await bundle(entry, cwd);
  // webpack keeps the package's place on the machine that built it.
  rmSync(join(project, "node_modules"), { recursive: true });

  for (const { name, cwd } of apps) {
    await control(`PUT accounts/${name}`);
    writeKeyProgram(join(cwd, "entitled-keys.exe"), simulator, name);
    const options = { cwd, env: { USER_DATA: join(cwd, "user data") }, timeout: 60_000 };
    const { stdout } = await promisify(execFile)(
      process.execPath,
      [resolve("build/test/client/load-bundle.js")],
      options,
    );
    assert.equal(stdout, "bought true\n", name);
  }
});
