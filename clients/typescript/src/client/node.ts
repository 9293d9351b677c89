// One file for each player, in a folder. The names and contents are those of the C# client.

import { createHash } from "node:crypto";
import { once } from "node:events";
import { mkdir, open, readFile, realpath, rename, rm } from "node:fs/promises";
import { createServer, type Server } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import type { Store } from "./core/host.js";
import { parseObject } from "./core/json.js";

const ATTEMPTS_TO_LOCK = 10;

/**
 * The folder is made when it is first needed. A text is written to a draft, which then takes the file's place. A whole
 * draft that is still there is newer than the file.
 */
export function fileStore(folder: string): Store {
  // An id may be any text, so it is never a file's name.
  const pathOf = (playerId: string) => join(folder, `${digest(playerId)}.json`);
  return {
    async load(playerId) {
      try {
        return (await wholeDraftOf(pathOf(playerId))) ?? (await readFile(pathOf(playerId), "utf8"));
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "ENOENT") return null;
        throw error;
      }
    },
    async save(playerId, text) {
      const path = pathOf(playerId);
      await mkdir(folder, { recursive: true });
      const leftOver = await wholeDraftOf(path);
      if (leftOver !== null) await putDraftInPlace(path, leftOver);
      await write(`${path}.new`, text);
      await putDraftInPlace(path, text);
    },
    async delete(playerId) {
      await rm(`${pathOf(playerId)}.new`, { force: true });
      await rm(pathOf(playerId), { force: true });
    },
    async lock(work) {
      await mkdir(folder, { recursive: true });
      const held = await takeName(`entitled-${digest(await realpath(folder))}`);
      try {
        await work();
      } finally {
        held?.close();
      }
    },
  };
}

async function wholeDraftOf(path: string): Promise<string | null> {
  const text = await readFile(`${path}.new`, "utf8").catch(() => null);
  return Object.keys(parseObject(text)).length > 0 ? text : null;
}

/** On some PCs, every rename in a Store package's folders fails. The draft then stays until it has been copied. */
async function putDraftInPlace(path: string, text: string): Promise<void> {
  try {
    await rename(`${path}.new`, path);
  } catch {
    await write(path, text);
    // A draft that stays has the same text as the file.
    await rm(`${path}.new`).catch(() => undefined);
  }
}

async function write(path: string, text: string): Promise<void> {
  const file = await open(path, "w", 0o600);
  try {
    await file.writeFile(text);
    // Not every file system can flush to its disk.
    await file.sync().catch(() => undefined);
  } finally {
    await file.close();
  }
}

function digest(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 32).toUpperCase();
}

/**
 * Node has no file locks, and a lock file would outlast a crash. A pipe's name has one owner, and the system frees it.
 * Only Windows and Linux have such names.
 */
async function takeName(name: string): Promise<Server | undefined> {
  if (process.platform !== "win32" && process.platform !== "linux") return undefined;
  const path = process.platform === "win32" ? `\\\\.\\pipe\\LOCAL\\${name}` : `\0${name}`;
  for (let attempt = 1; ; attempt++) {
    const server = createServer((connection) => connection.destroy());
    try {
      await once(server.listen({ path, exclusive: true }), "listening");
      return server;
    } catch (error) {
      if (attempt === ATTEMPTS_TO_LOCK) throw error;
      await sleep(20);
    }
  }
}
