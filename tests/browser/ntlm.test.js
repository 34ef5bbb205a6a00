// An app that knows its users by their connections alone, behind a real Apache that speaks NTLM.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { test } from "node:test";
import { promisify } from "node:util";

import { enterCode, startGateway } from "./support.js";
import { browserOf, environmentOf, startApache } from "./support/apache.js";
import { onPath } from "./support/processes.js";

const apache = await startApache(["ann", "bob", "cyd", "dan", "eve"]);
const gateway = await startGateway(
  (url) => String.raw`
version: 1
app: payments
public_url: ${url}
upstream: ${apache.url}
identity:
  credentials:
    - { connection: ntlm, whoami: { path: /whoami, user_header: X-User, user_pattern: '^CORP\\(.+)$' } }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 0s }
routes:
  - action: pay
    match: POST /pay
    fields: { amount: { type: amount } }
    describe: "Pay {amount}"
    rules:
      - { name: daily_total, when: 'sum(fields.amount, "24h") > 1000', score: 75 }
`,
);

/** One request, after a handshake on a new connection. */
async function curl(user, path, ...args) {
  const flags = ["--silent", "--noproxy", "*", "--negotiate", "--user", ":", "--write-out", "\n%{http_code}"];
  const env = { ...process.env, ...environmentOf(user) };
  const { stdout } = await promisify(execFile)(onPath("curl"), [...flags, ...args, gateway.url + path], { env });
  return { status: Number(stdout.slice(-3)), body: stdout.slice(0, -4) };
}

async function pay(page, amount) {
  await page.goto(gateway.url);
  await page.getByLabel("Amount").fill(amount);
  await page.getByRole("button", { name: "Pay" }).click();
}

test("a payment is held, verified and released once, as the user of the browser's connection", async () => {
  const nextCode = await gateway.enrol("payments", "ann");
  const page = await browserOf("ann");
  await pay(page, "5");
  await page.getByText("CORP\\ann paid 5").waitFor();
  await pay(page, "5000");
  await page.getByText("Pay 5000").waitFor();
  assert.deepEqual(apache.paidBy("ann"), ["5"]);

  await enterCode(page, nextCode());
  await page.getByText("CORP\\ann paid 5000").waitFor();
  assert.deepEqual(apache.paidBy("ann"), ["5", "5000"]);
});

test("a browser signs in again by itself wherever Apache has closed its connection", async () => {
  const nextCode = await gateway.enrol("payments", "eve");
  const page = await browserOf("eve");
  await pay(page, "5000");
  await page.getByText("Pay 5000").waitFor();
  await apache.closesIdleConnections();
  await enterCode(page, nextCode());
  await page.getByText("CORP\\eve paid 5000").waitFor();
  assert.deepEqual(apache.paidBy("eve"), ["5000"]);
});

test("another user's connection gets nothing from the owner's cookies and hold", async () => {
  const nextCode = await gateway.enrol("payments", "cyd");
  const owner = await browserOf("cyd");
  await pay(owner, "7000");
  await owner.getByText("Pay 7000").waitFor();
  const path = new URL(owner.url()).pathname;
  const cookies = await owner.context().cookies();
  const cookie = ["--cookie", cookies.map(({ name, value }) => `${name}=${value}`).join("; ")];
  const code = ["--json", JSON.stringify({ code: nextCode() })];
  const release = ["/pay", ...cookie, "--request", "POST", "--header", `Stepgate-Hold: ${path.split("/").at(-1)}`];

  const other = await browserOf("bob");
  await other.context().addCookies(cookies);
  assert.equal((await other.goto(owner.url())).status(), 404);
  assert.equal((await curl("bob", `${path}/totp`, ...cookie, ...code)).status, 404);
  assert.equal((await curl("cyd", `${path}/totp`, ...cookie, ...code)).status, 200);
  assert.equal((await curl("bob", ...release)).status, 404);
  assert.deepEqual([apache.paidBy("bob"), apache.paidBy("cyd")], [[], []]);

  assert.equal((await curl("cyd", ...release)).status, 200);
  assert.equal((await curl("cyd", ...release)).status, 409);
  assert.deepEqual([apache.paidBy("bob"), apache.paidBy("cyd")], [[], ["7000"]]);
});

test("the legs of a handshake count once in a total", async () => {
  await gateway.enrol("payments", "dan");
  for (const amount of [600, 400]) assert.equal((await curl("dan", "/pay", "--data", `amount=${amount}`)).status, 200);
  const held = await curl("dan", "/pay", "--data", "amount=1");
  assert.equal(JSON.parse(held.body).hold.description, "Pay 1");
  assert.deepEqual(apache.paidBy("dan"), ["600", "400"]);
});
