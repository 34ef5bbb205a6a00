// An app under a path, whose cookie goes nowhere else.

import assert from "node:assert/strict";
import { test } from "node:test";

import { addAuthenticator, enterCode, html, newPage, startApp, startGateway } from "./support.js";

const app = await startApp({
  "GET /shop/login": () => html('<form method="post"><input name="username" value="ada"><button>Sign in</button></form>'),
  "POST /shop/login": () => ({ status: 302, headers: { location: "/shop/home", "set-cookie": "SID=4f1c9a07d2b8e653; Path=/shop" } }),
  "GET /shop/home": () => html('<form method="post" action="pay"><button>Pay</button></form>'),
  "POST /shop/pay": () => "Paid",
});
const gateway = await startGateway(
  (url) => `
version: 1
app: shop
public_url: ${url}/shop
upstream: ${app.url}
client_script: inject
identity:
  login: { match: POST /login, user_field: username, success: { status: 302 }, session_cookie: SID }
tiers:
  high: { score: 75, verify: [passkey, totp], fresh_for: 0s }
routes:
  - { action: pay, match: POST /shop/pay, at_least: high }
`,
);

const CALLS = [
  () => fetch("pay", { method: "POST" }).then((response) => response.text()),
  () =>
    new Promise((resolve) => {
      const call = new XMLHttpRequest();
      call.onload = () => resolve(call.responseText);
      call.open("POST", "pay");
      call.send();
    }),
];

test("under a path, a passkey is enrolled and then approves a form, a fetch and an XHR", async () => {
  const [page, nextCode] = [await newPage(), await gateway.enrol("shop", "ada")];
  const click = (within, name) => within.getByRole("button", { name }).click();
  const missing = [];
  page.on("response", (response) => response.status() === 404 && missing.push(response.url()));
  await addAuthenticator(page);
  await page.goto(`${gateway.url}/shop/login`);
  await click(page, "Sign in");
  await page.waitForURL("**/shop/home");

  await page.goto(`${gateway.url}/shop/.stepgate/account`);
  await enterCode(page, nextCode());
  await page.getByLabel("Name for a new passkey").fill("Laptop");
  await page.getByLabel("Name for a new passkey").press("Enter");
  await page.getByText("Laptop").waitFor();

  await page.goto(`${gateway.url}/shop/home`);
  for (const call of CALLS) {
    const [answer] = await Promise.all([page.evaluate(call), click(page.frameLocator("dialog iframe"), "Use a passkey")]);
    assert.equal(answer, "Paid");
  }
  await click(page, "Pay");
  await click(page, "Use a passkey");
  await page.getByText("Paid").waitFor();
  assert.equal(app.received("POST /shop/pay").length, 3);
  assert.deepEqual(missing.filter((url) => !url.endsWith("/favicon.ico")), []);
});
