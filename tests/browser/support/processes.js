// Programs, servers and folders that last as long as a test file.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { accessSync, constants, mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

export const PATIENCE_MS = Number(process.env.PATIENCE_SECONDS ?? 60) * 1000;

const children = [];
const folders = [];
const closers = [];

after(async () => {
  await Promise.allSettled(closers.map((close) => close()));
  await Promise.all(children.map((child) => child.kill("SIGKILL") && once(child, "exit")));
});

process.on("exit", () => {
  children.forEach((child) => child.kill("SIGKILL"));
  folders.forEach((folder) => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
});

// The default for a signal skips the handler above.
["SIGINT", "SIGTERM"].forEach((signal) => process.on(signal, () => process.exit(1)));

export function atEnd(close) {
  closers.push(close);
}

export function tempFolder() {
  folders.push(mkdtempSync(join(tmpdir(), "stepgate-test-")));
  return folders.at(-1);
}

/** Gives the first truthy result of `check`. */
export async function until(what, check) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(50)) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`timed out waiting for ${what}`);
}

export function onPath(name) {
  const isProgram = (path) => {
    try {
      accessSync(path, constants.X_OK);
      return true;
    } catch {
      return false;
    }
  };
  const found = process.env.PATH.split(delimiter).map((folder) => join(folder, name)).find(isProgram);
  if (!found) throw new Error(`${name} is not on PATH; tests/run installs it`);
  return found;
}

/** Starts a program. Waiting on it fails, with its output, as soon as it has exited. */
export function start(program, args, env = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("STEPGATE_"));
  const child = spawn(program, args, { env: { ...Object.fromEntries(inherited), ...env } });
  children.push(child);
  const running = {
    output: "",
    until: (what, check) =>
      until(what, () => {
        if (hasEnded) throw new Error(`${program} ended before ${what}:\n${running.output}`);
        return check();
      }),
    listening: (port) => running.until(`listening on ${port}`, () => accepts(port)),
  };
  let hasEnded = false;
  child.on("close", () => (hasEnded = true));
  child.on("error", (error) => (running.output += error.message));
  [child.stdout, child.stderr].forEach((stream) => stream.on("data", (text) => (running.output += text)));
  return running;
}

function accepts(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(() => true, () => false).finally(() => socket.destroy());
}

/** Serves HTTP on loopback, and gives the port. */
export async function listen(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  atEnd(() => server.close().closeAllConnections());
  return server.address().port;
}

/** For a program that has to know its own address before it starts. */
export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}
