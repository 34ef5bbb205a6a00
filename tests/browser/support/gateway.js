// The built binary, driven as an operator would drive it.

import assert from "node:assert/strict";
import { createHmac, randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { freePort, start, tempFolder } from "./processes.js";

export const BINARY = process.env.STEPGATE_BIN ?? fileURLToPath(new URL("../../../target/debug/stepgate", import.meta.url));
const BASE32 = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";

/** `policy` is given the gateway's public URL, and returns YAML. */
export async function startGateway(policy, args = []) {
  const port = await freePort();
  const url = `http://localhost:${port}`;
  const path = join(tempFolder(), "app.yaml");
  writeFileSync(path, policy(url));
  return { url, ...(await launch(["run", path, "--listen", `127.0.0.1:${port}`, ...args])) };
}

export async function startDemo(args = []) {
  const gateway = await launch(["demo", "--listen", "127.0.0.1:0", ...args]);
  const { running } = gateway;
  const [, url] = await running.until("the welcome", () => running.output.match(/Open +(http:\/\/localhost:\d+)\s/));
  return { url, ...gateway };
}

async function launch(args) {
  const state = tempFolder();
  const token = randomBytes(24).toString("hex");
  const flags = ["--admin-listen", "127.0.0.1:0", "--state", state, "--workers", "1"];
  const running = start(BINARY, [...args, ...flags], { STEPGATE_ADMIN_TOKEN: token });
  await running.until("it listened", () => running.output.includes("listening"));
  const adminUrl = readFileSync(join(state, "admin.url"), "utf8").trim();

  /** Calls the admin API, which has to succeed, and gives the JSON. */
  const admin = async (method, path, body) => {
    const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
    const answer = await fetch(adminUrl + path, { method, headers, body: body && JSON.stringify(body) });
    const text = await answer.text();
    assert.ok(answer.ok, `${method} ${path}: ${answer.status} ${text}`);
    return text && JSON.parse(text);
  };

  /** Gives the user an authenticator, and returns a function for its next unused code. */
  const enrol = async (app, user, more = {}) => {
    const secret = [...randomBytes(32)].map((byte) => BASE32[byte % 32]).join("");
    await admin("PUT", `/v1/apps/${app}/users/${user}`, { totp_secret: secret, ...more });
    let step = 0;
    return () => totp(secret, (step = Math.max(step + 1, currentStep())));
  };
  return { adminUrl, token, state, running, admin, enrol };
}

function currentStep() {
  return Math.floor(Date.now() / 30_000);
}

/** RFC 6238, written apart from the gateway's own. */
export function totp(secret, step = currentStep()) {
  const bits = [...secret].map((digit) => BASE32.indexOf(digit).toString(2).padStart(5, "0")).join("");
  const key = Buffer.from(bits.match(/.{8}/g).map((byte) => parseInt(byte, 2)));
  const counter = Buffer.alloc(8);
  counter.writeBigUInt64BE(BigInt(step));
  const mac = createHmac("sha1", key).update(counter).digest();
  return String((mac.readUInt32BE(mac[19] & 15) & 0x7fffffff) % 1e6).padStart(6, "0");
}
