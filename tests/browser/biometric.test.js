// Hosted checks in a frame and by redirect, and captures with Chromium's fake camera.

import assert from "node:assert/strict";
import { json, text } from "node:stream/consumers";
import { test } from "node:test";

import { chromium } from "playwright-core";

import { checkPage, enterCode, html, listen, newPage, startApp, startDemo, startGateway } from "./support.js";
import { atEnd, onPath, PATIENCE_MS } from "./support/processes.js";

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? onPath("chromium"),
  args: ["--disable-gpu", "--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"],
});
atEnd(() => browser.close());

/** A capture page that goes on only once it has the camera. */
const CAPTURE = html(`<form method="post"><button disabled>Finish</button></form><script>
  navigator.mediaDevices.getUserMedia({ video: true }).then(() => (document.querySelector("button").disabled = false));
</script>`);
const HOOK = "window.stepgateCapture = async ({ nonce }) => ({ bundle: { flashChallengeNonce: nonce } });";
const sessions = [];
const uploads = [];

/** The generic provider, Biometry and Quantum Elixir in one. It sends no webhook. */
const port = await listen(async (request, response) => {
  const send = (body, headers) => response.writeHead(200, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
  const [, area, id] = request.url.split("/");
  const session = sessions[Number(id)];
  if (request.url === "/checks") {
    const number = sessions.push(await json(request)) - 1;
    return send({ id: `${number}`, url: `${vendor}/capture/${number}` });
  }
  if (area === "checks") {
    const status = session.isDone ? "done" : "pending";
    return send({ reference: session.reference, status, quality: "good", liveness: 95, similarity: 0.9, subject: "new" });
  }
  if (area === "capture" && request.method === "GET") return response.writeHead(200, { "content-type": "text/html" }).end(CAPTURE);
  if (area === "capture") {
    session.isDone = true;
    return response.writeHead(303, { location: session.return_url }).end();
  }
  if (area === "hook.js") return response.writeHead(200, { "content-type": "text/javascript" }).end(HOOK);
  if (area === "api-gateway") {
    const isNew = request.headers["x-user-fullname"] !== "known";
    uploads.push(await text(request));
    return send({ scoring_result: "pass" }, isNew ? { "x-auto-enroll": "true" } : {});
  }
  if (request.url.endsWith("/flash-challenge")) return send({ nonce: "n1" });
  if (request.url.endsWith("/step-up")) return send({ allow: true, liveness: { verdict: "live" }, match: { verdict: "match" } });
  return response.writeHead(404).end();
});
const vendor = `http://127.0.0.1:${port}`;

const app = await startApp();
const common = `base_url: "${vendor}", api_key: key`;
const gateway = await startGateway(
  (url) => `${app.policy(url)}
tiers: { high: { score: 75, verify: [framed, away, video, flash, totp] } }
routes: [{ action: transfer, match: POST /transfer, fields: { amount: { type: amount } }, describe: "Send {amount}", at_least: high }]
providers:
  framed: { type: generic, ${common}, webhook_secret: secret }
  away: { type: generic, ${common}, webhook_secret: secret, display: redirect, label: Hosted check }
  video: { type: biometry, ${common}, label: Video check }
  flash: { type: quantum_elixir, ${common}, capture_script: "${vendor}/hook.js", label: Flash check }
`,
);

async function signedIn(user) {
  const context = await browser.newContext({ locale: "en-GB" });
  context.setDefaultTimeout(PATIENCE_MS);
  const page = await context.newPage();
  await app.signIn(page, gateway.url, user);
  return page;
}

/** The page of a held payment, for a user who is enrolled with this one provider. */
async function held(provider) {
  await gateway.enrol("shop", provider, { provider_ids: { [provider]: "known" } });
  const page = await signedIn(provider);
  await app.pay(page, 1500);
  return page;
}

async function assertSentOnce(page, user) {
  await page.getByRole("heading", { name: `Sent 1500 for ${user}` }).waitFor();
  assert.equal(app.received("POST /transfer", user).length, 1);
}

async function record(page) {
  await page.getByRole("button", { name: "Start recording" }).click();
  await page.getByRole("button", { name: "Stop and send" }).click();
}

test("a check in a frame gets the camera, and the page goes on by itself", async () => {
  const page = await held("framed");
  await page.getByRole("button", { name: "Use Face check" }).waitFor();
  await checkPage(page, "check-offered");
  await page.getByRole("button", { name: "Use Face check" }).click();
  const finish = page.frameLocator("iframe").getByRole("button", { name: "Finish" });
  await finish.waitFor();
  await checkPage(page, "check-framed");
  await finish.click();
  await assertSentOnce(page, "framed");
});

test("a check by redirect comes back and releases the request", async () => {
  const page = await held("away");
  await page.getByRole("button", { name: "Use Hosted check" }).click();
  await page.waitForURL(`${vendor}/capture/*`);
  await page.getByRole("button", { name: "Finish" }).click();
  await assertSentOnce(page, "away");
});

test("a spoken phrase is recorded and relayed", async () => {
  const page = await held("video");
  await page.getByRole("button", { name: "Use Video check" }).click();
  const phrase = await page.locator(".phrase").textContent();
  await checkPage(page, "check-phrase");
  await record(page);
  await assertSentOnce(page, "video");
  assert.ok(uploads.at(-1).includes(phrase) && uploads.at(-1).includes("A_OPUS"), "a film with sound, and its phrase");
});

test("the operator's hook captures a bundle", async () => {
  const page = await held("flash");
  await page.getByRole("button", { name: "Use Flash check" }).click();
  await page.waitForFunction("window.stepgateCapture");
  await page.getByRole("button", { name: "Start the camera" }).click();
  await assertSentOnce(page, "flash");
});

test("people enrol on the account page, with consent", async () => {
  const nextCode = await gateway.enrol("shop", "new");
  const page = await signedIn("new");
  await page.goto(`${gateway.url}/.stepgate/account`);
  await enterCode(page, nextCode());
  const enrol = async (label, capture) => {
    const section = page.locator("section", { has: page.getByRole("heading", { name: label }) });
    await section.getByRole("checkbox").check();
    await section.getByRole("button").click();
    await capture();
    await section.getByRole("button", { name: "Remove" }).waitFor();
  };
  await enrol("Hosted check", () => page.getByRole("button", { name: "Finish" }).click());
  await enrol("Video check", () => record(page));
  await checkPage(page, "check-account");
  assert.deepEqual((await gateway.admin("GET", "/v1/apps/shop/users/new")).providers, ["away", "video"]);
});

test("the demo's simulated provider shows each path", async () => {
  const demo = await startDemo();
  const page = await newPage();
  await page.goto(demo.url);
  await page.getByLabel("User name").fill("alex");
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.waitForURL("**/home");
  const pay = async (amount) => {
    await page.goto(`${demo.url}/home`);
    await page.getByLabel("Amount").fill(String(amount));
    await page.getByRole("button", { name: "Send" }).click();
  };
  const pick = async (choice, result) => {
    await page.getByRole("button", { name: "Simulated face check" }).click();
    const button = page.frameLocator("iframe").getByRole("button", { name: new RegExp(`^${choice}`) });
    await button.waitFor();
    await checkPage(page, `demo-check-${choice}`);
    await button.click();
    await page.getByText(result).waitFor();
  };
  await pay(2500);
  await pick("Grey zone", "We could not quite recognise you");
  await pick("Grey zone", "Waiting for review");
  await pay(2600);
  await pick("Pass", "matches the body that arrived");

  await page.context().clearCookies({ name: "stepgate_freshness" });
  await pay(2700);
  await pick("Blurry", "The picture was not clear enough");
  await checkPage(page, "demo-check-retry");
  await pick("Deepfake", "This request was not approved");
});
