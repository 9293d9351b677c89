// Stands in for Electron's main process module. Each window is a process of its own, which runs renderer.ts.

import { fork } from "node:child_process";
import { EventEmitter, once } from "node:events";

export interface Message {
  id?: number;
  channel: string;
  parts: unknown[];
  isFromFrame?: boolean;
}
type Handler = (event: unknown, ...parts: unknown[]) => unknown;

export const windows: BrowserWindow[] = [];
export const paths = { userData: process.env.USER_DATA ?? "" };
export const app = { whenReady: () => Promise.resolve(), getPath: () => paths.userData };
export const net = { fetch };
export const BaseWindow = { getFocusedWindow: () => windows.at(-1) ?? null };

export class BrowserWindow {
  /** All that has crossed to the page. */
  readonly crossed: Message[] = [];
  readonly child;
  readonly webContents;
  isLoaded = false;

  constructor({ webPreferences }: { webPreferences: { preload: string } }) {
    const handlers = new Map<string, Handler>();
    // As in Electron, what crosses is cloned by the structured clone algorithm.
    this.child = fork(new URL("renderer.js", import.meta.url), [webPreferences.preload], { serialization: "advanced" });
    const send = (message: Message) => {
      this.crossed.push(message);
      this.child.send(message);
    };
    const answer = async ({ id, channel, parts, isFromFrame }: Message) => {
      try {
        const handler = handlers.get(channel);
        if (!handler) throw new Error(`No handler registered for '${channel}'`);
        send({
          id,
          channel: "result",
          parts: [await handler({ senderFrame: { parent: isFromFrame ? {} : null } }, ...parts)],
        });
      } catch (error) {
        send({ id, channel: "error", parts: [String(error)] });
      }
    };
    this.child.on("message", (message: Message) => message.id !== undefined && void answer(message));
    this.webContents = Object.assign(new EventEmitter(), {
      ipc: { handle: handlers.set.bind(handlers), removeHandler: handlers.delete.bind(handlers) },
      send: (channel: string, ...parts: unknown[]) => {
        send({ channel, parts });
      },
    });
    windows.push(this);
  }

  isDestroyed = () => false;
  getNativeWindowHandle = () => Buffer.from([0x34, 0x12, 0, 0, 0, 0, 0, 0]);
  loadFile = () => (this.isLoaded = true);

  /** Runs `code` in the page, and gives its value. */
  async run<T>(code: string): Promise<T> {
    this.child.send({ channel: "run", parts: [code] });
    for (;;) {
      const [message] = (await once(this.child, "message")) as [Message];
      if (message.channel === "ran") return message.parts[0] as T;
    }
  }
}
