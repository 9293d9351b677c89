import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { test } from "node:test";

import { projectWithThePackage } from "./files.js";
import { startService, TOKEN } from "./stage.js";

test("the manual's first lines work from the packed file, outside the checkout", async (t) => {
  const { url, link } = await startService(t);
  await link("player-42", "active");
  const cwd = projectWithThePackage(t, "@types/node@20");
  const run = (program: string, ...args: string[]) =>
    execFileSync(program, args, { cwd, encoding: "utf8", env: { ...process.env, ENTITLED_TOKEN: TOKEN } });
  const [, code = ""] = /```ts\n(.*?)```/s.exec(readFileSync("../../docs/node.md", "utf8")) ?? [];
  writeFileSync(join(cwd, "main.ts"), code.replace("https://entitled.example", url));
  run(resolve("node_modules/.bin/tsc"), "--strict", "--module", "nodenext", "main.ts");
  assert.match(run("node", "main.js"), /^Welcome, until 20/);
  for (const licence of ["LICENSE-MIT", "LICENSE-APACHE"]) {
    assert.deepEqual(readFileSync(join(cwd, "node_modules/entitled", licence)), readFileSync(`../../${licence}`));
  }
});
