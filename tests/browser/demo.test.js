// The demo's tour, as a newcomer with no phone takes it.

import assert from "node:assert/strict";
import { test } from "node:test";

import { addAuthenticator, checkPage, enterCode, newPage, startDemo } from "./support.js";

const demo = await startDemo();

async function signIn(user, page) {
  await page.goto(demo.url);
  await page.getByLabel("User name").fill(user);
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.waitForURL("**/home");
  return page;
}

async function pay(page, amount, path = "/home") {
  await page.goto(demo.url + path);
  await page.getByLabel("Amount").fill(String(amount));
  await page.getByRole("button", { name: "Send" }).click();
}

/** Follows the step-up page's own link, from a page or from the dialog in it. */
async function openPhone(page, from = page) {
  const link = from.getByRole("link", { name: "simulated phone" });
  const [phone] = await Promise.all([page.context().waitForEvent("page"), link.click()]);
  await phone.locator("#code").waitFor();
  return phone;
}

test("a small payment passes, and a large one is held until the phone's code is given", async () => {
  const page = await newPage();
  await page.goto(demo.url);
  await checkPage(page, "demo-login");
  await pay(await signIn("alex", page), 25);
  await page.getByText("No token").waitFor();

  await pay(page, 2500);
  await page.getByText("Send £2500 to Corner Bakery").waitFor();
  await checkPage(page, "demo-held");
  await enterCode(page, await (await openPhone(page)).locator("#code").innerText());
  await page.getByText("matches the body that arrived").waitFor();
  await checkPage(page, "demo-payment");
  await page.goto(demo.url);
  await page.getByText("£247,475.00").waitFor();
  await checkPage(page, "demo-home");
});

test("a code from the built-in inbox unlocks the account page, and a passkey then approves", async () => {
  const page = await signIn("newcomer", await newPage());
  await addAuthenticator(page);
  await page.getByRole("link", { name: "Add a passkey" }).click();
  await page.getByRole("button", { name: "E-mail me a code" }).click();
  const phone = await openPhone(page);
  const [code] = (await phone.getByText("Your code is").innerText()).match(/\d{6}/);
  await checkPage(phone, "demo-phone");
  await phone.close();
  await page.getByLabel("Code from the e-mail").fill(code);
  await page.keyboard.press("Enter");
  await page.getByRole("button", { name: "Add a passkey" }).click();
  await page.getByText("A passkey was added").waitFor();

  await pay(page, 2500);
  await page.getByRole("button", { name: "Use a passkey" }).waitFor();
  await checkPage(page, "demo-passkey");
  await page.getByRole("button", { name: "Use a passkey" }).click();
  await page.getByText("Sent £2,500.00").waitFor();
});

test("paying by fetch from London and then Sydney is held for impossible travel", async () => {
  // A headless browser away from loopback would be held as an emulator.
  const page = await signIn("traveller", await newPage({ userAgent: "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0" }));
  await page.goto(`${demo.url}/fetch`);
  const payFrom = async (city) => {
    await page.getByLabel("Where am I?").selectOption({ label: city });
    await page.getByRole("button", { name: "Send" }).click();
  };
  await payFrom("London");
  await page.getByText("Sent £25.00").waitFor();
  await checkPage(page, "demo-fetch");

  await payFrom("Sydney");
  const dialog = page.frameLocator("dialog iframe");
  await dialog.getByText("Sydney").waitFor();
  const hold = (await demo.admin("GET", "/v1/holds?user=traveller")).items[0];
  assert.ok(hold.reasons.some(({ name }) => name === "impossible_travel"));
  await enterCode(dialog, await (await openPhone(page, dialog)).locator("#code").innerText());
  await page.getByText("Sent £25.00").nth(1).waitFor();
});
