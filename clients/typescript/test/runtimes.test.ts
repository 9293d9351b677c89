// The tests of `entitled/server`, once more on Deno and on workerd.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { build, type Plugin } from "esbuild";

import { DENO, launchService, serve, startInbox } from "./stage.js";

const FILES = ["reading", "consume", "gate"].map((name) => `./build/test/${name}.test.js`);
const COUNT = FILES.flatMap((file) => readFileSync(file, "utf8").match(/^test\(/gm)).length;
const run = promisify(execFile);

test("the package bundles for a runtime that has none of Node's modules", async () => {
  const options = { bundle: true, platform: "neutral", write: false } as const;
  const { outputFiles } = await build({ entryPoints: ["dist/server/index.js"], ...options });
  assert.match(outputFiles[0]?.text ?? "", /askTheGate/);
});

/** Bundles the tests with `standIns` in place of some modules. Deno's own node:test would skip each `t.after`. */
async function bundle(outfile: string, ending: string, standIns: Record<string, string>, define = {}) {
  const replacing: Plugin = {
    name: "stand-ins",
    setup(bundler) {
      bundler.onResolve({ filter: /./ }, ({ path }) => {
        const standIn = { "node:test": "node-test", ...standIns }[path];
        return standIn ? { path: resolve(`build/test/runtimes/${standIn}.js`) } : undefined;
      });
    },
  };
  const contents = FILES.map((file) => `import "${file}";`).join("") + `import tests from "node:test"; ${ending}`;
  const options = { bundle: true, platform: "neutral" as const, external: ["node:*"], plugins: [replacing] };
  await build({ stdin: { contents, resolveDir: "." }, outfile, define, ...options });
}

test("they pass on Deno", async () => {
  await bundle("build/deno.js", "await tests.test();", {});
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: "1" };
  const { stdout } = await run(DENO, ["run", "--allow-all", "--no-lock", "build/deno.js"], { env });
  assert.equal(stdout.match(/passed: /g)?.length, COUNT);
});

test("they pass on workerd", async (t) => {
  let service: Awaited<ReturnType<typeof launchService>> | undefined;
  const inbox = await startInbox(t);
  const node = await serve(t, async ({ url, body }) => {
    if (url === "/launch") service = await launchService(t, JSON.parse(body) as Record<string, string>);
    if (url === "/stop") await service?.stop();
    return Response.json({ "/inbox": inbox.url, "/deliveries": await inbox.deliveries() }[url] ?? service);
  });
  const define = { NODE_URL: JSON.stringify(node) };
  await bundle("build/worker.js", "export default tests;", { "./host.js": "workerd-host" }, define);
  writeFileSync(
    "build/worker.capnp",
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (services = [
      (name = "tests", worker = (
        modules = [(name = "worker", esModule = embed "worker.js")],
        compatibilityDate = "2025-01-01",
        compatibilityFlags = ["nodejs_compat", "no_nodejs_compat_v2"],
      )),
      (name = "internet", network = (allow = ["local"])),
    ]);`,
  );
  const { stdout, stderr } = await run("node_modules/.bin/workerd", ["test", "build/worker.capnp"]);
  assert.equal((stdout + stderr).match(/passed: /g)?.length, COUNT);
});
