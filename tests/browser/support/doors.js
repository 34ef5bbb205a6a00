// For testing an example policy in front of its real app. A door is one way to make the app do a guarded thing.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request } from "node:http";
import { text } from "node:stream/consumers";

import { newPage } from "./browser.js";
import { startGateway } from "./gateway.js";
import { listen } from "./processes.js";

const LOOPBACK = ["localhost", "127.0.0.1"];

/** The shipped policy, changed only in its two addresses. */
export function startExample(name, upstream) {
  const policy = readFileSync(new URL(`../../../policies/examples/${name}.yaml`, import.meta.url), "utf8");
  return startGateway((url) => policy.replace(/http:\/\/\w+\.localhost:8080/, url).replace("http://127.0.0.1:8081", upstream));
}

/**
 * Pages that cannot leave loopback. `outside` lists what they asked for there, and `stopped` what the gateway held
 * or refused.
 */
export async function watchedPages() {
  const deadEnd = await listen((_, response) => response.writeHead(502).end());
  const proxy = { server: `http://127.0.0.1:${deadEnd}`, bypass: ["<-loopback>", ...LOOPBACK].join() };
  const outside = [];
  const open = async () => {
    const page = await newPage({ proxy });
    const stopped = [];
    page.context().on("request", (sent) => {
      const { protocol, hostname, href } = new URL(sent.url());
      if (protocol.startsWith("http") && !LOOPBACK.includes(hostname)) outside.push(href);
    });
    page.on("response", (answer) => {
      const isProblem = answer.headers()["content-type"]?.startsWith("application/problem+json");
      if (isProblem || answer.url().includes("/.stepgate/holds/")) stopped.push(`${answer.status()} ${answer.url()}`);
    });
    return Object.assign(page, { stopped });
  };
  return { open, outside };
}

/** The `Cookie` header of a browser's cookies, whatever their paths. */
export function cookieHeader(cookies) {
  return [...new Set(cookies.map(({ name, value }) => `${name}=${value}`))].join("; ");
}

/** The cookies that an answer sets, and does not clear. */
export function cookiesSetBy({ headers }) {
  const lines = (headers["set-cookie"] ?? []).filter((line) => !/max-age=0/i.test(line));
  const cookies = lines.map((line) => {
    const [, name, value] = line.match(/^([^=]+)=([^;]*)/);
    return { name, value, path: line.match(/; path=([^;]*)/i)?.[1] };
  });
  return [...new Map(cookies.map((cookie) => [cookie.name, cookie])).values()];
}

/** Sends `path` to the letter, which `fetch` would not. A `multipart` value may be a `File`. */
export async function send(origin, { path, form, json, multipart, body, method, headers }) {
  const content = new Response(encode({ form, json, multipart }) ?? body);
  const bytes = Buffer.from(await content.arrayBuffer());
  const sent = request({
    host: "127.0.0.1",
    port: new URL(origin).port,
    path,
    method: method ?? (bytes.length > 0 ? "POST" : "GET"),
    headers: { host: new URL(origin).host, "content-length": bytes.length, ...Object.fromEntries(content.headers), ...headers },
  });
  const [answer] = await once(sent.end(bytes), "response");
  // After an early answer, the rest of the body may fail to be written.
  sent.on("error", () => {});
  return { status: answer.statusCode, headers: answer.headers, text: await text(answer) };
}

function encode({ form, json, multipart }) {
  if (form) return new URLSearchParams(form);
  if (json) return new Blob([JSON.stringify(json)], { type: "application/json" });
  if (!multipart) return undefined;
  const data = new FormData();
  Object.entries(multipart).forEach(([name, value]) => data.append(name, value));
  return data;
}

/**
 * Sends one request to the gateway, which has to answer one of `statuses` with the app untouched, and then to the bare
 * app, which has to act. `hasActed` is given the answer.
 */
export async function assertDoorIsShut({ gateway, app }, door, hasActed, statuses = [401]) {
  const label = `${door.path} ${JSON.stringify(door.form ?? door.json ?? door.multipart ?? "")}`;
  const guarded = await send(gateway.url, door);
  assert.equal(hasActed(guarded), false, `the gateway let through ${label}`);
  assert.ok(statuses.includes(guarded.status), `${label}: ${guarded.status} ${guarded.text.slice(0, 400)}`);
  // A user may have only so many open holds.
  const hold = guarded.headers["stepgate-hold"];
  if (hold) await send(gateway.url, { path: `/.stepgate/holds/${hold}/cancel`, json: {}, headers: credentials(door) });
  const bare = await send(app.url, door);
  assert.equal(hasActed(bare), true, `the bare app ignored ${label}: ${bare.status} ${bare.text.slice(0, 400)}`);
}

/** Whose step-up would release the request, or `nobody`. The gateway has to hold or refuse it. */
export async function whoIsAsked(gateway, { status, headers, text }) {
  if (headers["stepgate-hold"]) return (await gateway.admin("GET", `/v1/holds/${headers["stepgate-hold"]}`)).user;
  assert.ok([400, 403].includes(status) && headers["content-type"].includes("problem+json"), `${status} ${text}`);
  return "nobody";
}

/** Passes the step-up of a held request, and releases it. */
export async function release(gateway, door, held, code) {
  const hold = held.headers["stepgate-hold"];
  const verified = await send(gateway.url, { path: `/.stepgate/holds/${hold}/totp`, json: { code }, headers: credentials(door) });
  assert.equal(verified.status, 200, verified.text);
  return send(gateway.url, { ...door, headers: { ...door.headers, "stepgate-hold": hold } });
}

function credentials({ headers = {} }) {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => ["cookie", "authorization"].includes(name)));
}
