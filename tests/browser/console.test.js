// An analyst's day in the console, on the demo's own traffic and on a customer's in a browser.

import assert from "node:assert/strict";
import { test } from "node:test";

import { assertAccessible, newPage, screenshot, startDemo, until } from "./support.js";

const [LONDON, SYDNEY] = ["192.0.2.1", "203.0.113.33"];
const demo = await startDemo();
const [link] = await demo.running.until("the console's link", () => demo.running.output.match(/http\S+\/console\/\S+(?=\n)/));

/** A signed-in console that fails the test on a script error, a CSP report or an outside request. */
async function analyst(t) {
  const page = await newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().includes(demo.adminUrl) || faults.push(request.url()));
  t.after(() => assert.deepEqual(faults, []));
  await page.goto(link);
  await page.getByRole("button", { name: "Sign in" }).click();
  await heading(page, "Overview");
  return page;
}

const heading = (page, name) => page.getByRole("heading", { name, level: 1 }).waitFor();

/** A new device of a customer of the sample bank. */
async function customer(username, address) {
  const { request } = (await newPage({ userAgent: "Mozilla/5.0 Firefox/128.0" })).context();
  const post = (path, form, headers) =>
    request.post(demo.url + path, { form, maxRedirects: 0, headers: { "x-forwarded-for": address, ...headers } });
  assert.equal((await post("/login", { username, password: "demo" })).status(), 302);
  return {
    post,
    pay: (amount, to_account = "shop") => post("/transfer", { amount, to_account }),
    release: async (hold) => (await post("/transfer", {}, { "stepgate-hold": hold })).status(),
  };
}

test("every page shows the demo's traffic, is accessible and fits a phone", async (t) => {
  const page = await analyst(t);
  const [travel] = (await demo.admin("GET", "/v1/fraud/events?rule=impossible_travel&user=sample-03")).items;
  for (const [name, place, title, shown] of [
    ["overview", "overview?range=10+min", "Overview", "new_payee"],
    ["events", "events", "Events", "Not me"],
    ["event", `events/${travel.id}`, "Impossible travel", "An airliner"],
    ["queue", "queue", "Review queue", "Second look"],
    ["users", "users", "Users", "sample-04"],
    ["user", "users?app=bank&user=sample-04", "sample-04", "Lockout"],
    ["policy", "policy", "Policy", "barred_payee"],
  ]) {
    await page.goto(`${demo.adminUrl}/console/#/${place}`);
    await heading(page, title);
    await page.getByText(shown).first().waitFor();
    await assertAccessible(page);
    await screenshot(page, `console-${name}`);
    await page.setViewportSize({ width: 375, height: 740 });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375, name);
  }
});

test("confirming impossible travel gets that user's next request held", async (t) => {
  const code = await demo.enrol("bank", "tess");
  assert.equal((await (await customer("tess", LONDON)).pay(10)).status(), 303);
  const thief = await customer("tess", SYDNEY);
  const hold = (await thief.pay(10)).headers()["stepgate-hold"];
  await thief.post(`/.stepgate/holds/${hold}/totp`, { code: code() });
  assert.equal(await thief.release(hold), 303);
  assert.equal((await thief.pay(10)).status(), 303);

  const page = await analyst(t);
  await page.getByRole("link", { name: /^Events/ }).click();
  await page.getByLabel("User").fill("tess");
  await page.getByLabel("User").press("Enter");
  await until("the filter", async () => (await page.getByText("sample-03").count()) === 0);
  await page.getByRole("link", { name: "Impossible travel" }).click();
  await page.getByRole("img", { name: "From London, GB to Sydney, AU" }).waitFor();
  await page.getByLabel("Note").fill("<img src=x> called the customer");
  await page.getByRole("button", { name: "Confirm fraud" }).click();
  await page.getByText("<img src=x> called the customer").waitFor();
  assert.equal((await thief.pay(10)).status(), 401);
});

test("a hold approved by keyboard is released once", async (t) => {
  const buyer = await customer("bea", LONDON);
  const hold = (await buyer.pay(70000, "<b>agent</b>")).headers()["stepgate-hold"];
  assert.equal(await buyer.release(hold), 401);

  const page = await analyst(t);
  await page.getByRole("link", { name: /^Review queue/ }).click();
  await heading(page, "Review queue");
  for (const key of "jj") await page.keyboard.press(key);
  await page.getByRole("heading", { name: "<b>agent</b>" }).waitFor();
  for (const key of ["n", "o", "k", "Escape", "a", "Enter"]) await page.keyboard.press(key);
  await page.getByRole("status").getByText("Approved").waitFor();
  const { review } = await demo.admin("GET", `/v1/holds/${hold}`);
  assert.deepEqual([review.by, review.note], ["demo-analyst", "ok"]);
  assert.deepEqual([await buyer.release(hold), await buyer.release(hold)], [303, 409]);
});

test("signing out ends the session, and a wrong token starts none", async (t) => {
  const page = await analyst(t);
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.getByLabel("Token").fill("sgt_wrong");
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.getByText("unknown, expired or revoked").waitFor();
  await assertAccessible(page);
  await screenshot(page, "console-sign-in");
});
