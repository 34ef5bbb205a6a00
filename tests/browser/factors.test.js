// Passkeys, mailed codes, recovery codes, and enrolling in them.

import assert from "node:assert/strict";
import { test } from "node:test";

import { decodeJwt } from "jose";

import { addAuthenticator, checkPage, enterCode, freePort, newPage, start } from "./support.js";
import { startApp, startGateway, totp, TRANSFER } from "./support.js";

// Debian's own Python has the package, whichever Python is first on PATH.
const smtpPort = await freePort();
const smtp = start("/usr/bin/python3", ["-u", "-m", "aiosmtpd", "--nosetuid", "--listen", `127.0.0.1:${smtpPort}`]);
await smtp.listening(smtpPort);

const app = await startApp();
const gateway = await startGateway(
  (url) => `${app.policy(url)}
tiers:
  high: { score: 75, verify: [passkey, totp, email, recovery] }
routes: ${TRANSFER}
`,
  ["--smtp", `smtp://127.0.0.1:${smtpPort}`, "--mail-from", "shop@example.com"],
);

async function signIn(user) {
  const page = await newPage();
  await app.signIn(page, gateway.url, user);
  return page;
}

function click(page, name) {
  return page.getByRole("button", { name }).click();
}

async function submit(page, label, text) {
  const field = page.getByLabel(label);
  await field.waitFor({ state: "attached" });
  // Methods other than the first are folded away.
  if (!(await field.isVisible())) await page.locator("details", { has: field }).locator("summary").click();
  await field.fill(text);
  await field.press("Enter");
}

function mailTo(user, pattern) {
  const isIt = (mail) => mail.includes(`To: ${user}@example.com`) && pattern.test(mail);
  return smtp.until("a mail", () => smtp.output.match(/MESSAGE FOLLOWS.*?END MESSAGE/gs)?.findLast(isIt));
}

function methodsOf(user) {
  return app.received("POST /transfer", user).map(({ headers }) => decodeJwt(headers["stepgate-token"]).amr);
}

test("a passkey is enrolled behind an existing factor, then approves a request in one click", async () => {
  const nextCode = await gateway.enrol("shop", "ada", { email: "ada@example.com" });
  const page = await signIn("ada");
  const authenticator = await addAuthenticator(page);
  await page.goto(`${gateway.url}/.stepgate/account`);
  await page.getByText("A password alone is not enough").waitFor();
  await checkPage(page, "account-locked");
  await enterCode(page, nextCode());
  await submit(page, "Name for a new passkey", "<b>Laptop</b>");
  await page.getByText("<b>Laptop</b>").waitFor();
  await checkPage(page, "account");
  assert.equal((await authenticator.credentials()).length, 1);
  await mailTo("ada", /A passkey was added/);

  await page.goto(`${gateway.url}/home`);
  await app.pay(page, 2500);
  await page.getByText("Send 2500 to savings").waitFor();
  await checkPage(page, "passkey");
  await click(page, "Use a passkey");
  await page.getByText("Sent 2500 for ada").waitFor();
  assert.equal(methodsOf("ada").length, 1);
  assert.ok(!methodsOf("ada")[0].includes("otp"));

  await authenticator.setVerified(false);
  await page.goto(`${gateway.url}/home`);
  await app.pay(page, 2600);
  await click(page, "Use a passkey");
  await page.getByRole("alert").getByText("The passkey did not work").waitFor();
  assert.equal(methodsOf("ada").length, 1);
});

test("a code that is mailed over SMTP says what it approves, and releases it", async () => {
  await gateway.admin("PUT", "/v1/apps/shop/users/bea", { email: "bea@example.com" });
  const page = await signIn("bea");
  await app.pay(page, 2500);
  await click(page, "E-mail me a code");
  const mail = await mailTo("bea", /Your code is/);
  assert.match(mail, /Send 2500 to savings/);
  await page.getByLabel("Code from the e-mail").waitFor();
  await checkPage(page, "email");
  assert.equal(methodsOf("bea").length, 0);

  await submit(page, "Code from the e-mail", mail.match(/Your code is (\d{6})/)[1]);
  await page.getByText("Sent 2500 for bea").waitFor();
  assert.equal(methodsOf("bea").length, 1);
});

test("someone with no factor enrols by invitation, and goes on without losing the request", async () => {
  const { code } = await gateway.admin("POST", "/v1/apps/shop/users/cyd/invite", {});
  const page = await signIn("cyd");
  await app.pay(page, 2500);
  await page.getByRole("button", { name: "Set one up" }).waitFor();
  await checkPage(page, "no-factor-yet");
  await click(page, "Set one up");
  await page.getByLabel("Code from your invitation").waitFor();
  await checkPage(page, "invitation");
  await submit(page, "Code from your invitation", code);

  await click(page, "Add an authenticator app");
  const secret = (await page.locator("#totp-secret").innerText()).replaceAll(" ", "");
  await checkPage(page, "add-totp");
  await enterCode(page, totp(secret));
  await page.getByText("An authenticator app was added").waitFor();
  await click(page, "Make new recovery codes");
  const recovery = await page.locator(".codes code").first().innerText();
  await checkPage(page, "recovery-codes");

  await click(page, "Go on with my request");
  await submit(page, "One of your recovery codes", recovery);
  await page.getByText("Sent 2500 for cyd").waitFor();
  assert.equal(methodsOf("cyd").length, 1);
});

test("a password alone enrols nothing, and the page says what to do", async () => {
  const page = await signIn("dan");
  await app.pay(page, 2500);
  await page.getByText("Ask support for an invitation").waitFor();
  await checkPage(page, "no-factor");
  assert.equal((await page.goto(`${gateway.url}/.stepgate/account`)).status(), 403);
  assert.equal(methodsOf("dan").length, 0);
});
