// A form post that is held, verified by an authenticator's code, and released.

import assert from "node:assert/strict";
import { test } from "node:test";

import { checkPage, enterCode, newPage, startApp, startGateway, TRANSFER } from "./support.js";

const app = await startApp({}, { sameSite: "Strict" });
const gateway = await startGateway(
  (url) => `${app.policy(url)}
tiers:
  high: { score: 75, verify: [totp], fresh_for: 15m }
attempts: { max: 2 }
routes: ${TRANSFER}
      - { name: barred, when: fields.amount == 666, then: deny }
      - { name: huge, when: fields.amount >= 100000, then: review }
`,
);

async function pay(user, amount, options) {
  const [page, nextCode] = [await newPage(options), await gateway.enrol("shop", user)];
  await app.signIn(page, gateway.url, user);
  await app.pay(page, amount);
  return { page, nextCode, sent: () => app.received("POST /transfer", user) };
}

test("after the code, the person lands on the app's answer, and stays fresh", async () => {
  const { page, nextCode, sent } = await pay("ada", 2500);
  await page.getByText("Send 2500 to savings").waitFor();
  await checkPage(page, "totp");
  assert.equal(sent().length, 0);

  await enterCode(page, nextCode());
  await page.getByText("Sent 2500 for ada").waitFor();
  assert.equal(page.url(), `${gateway.url}/transfer`);

  await page.goto(`${gateway.url}/home`);
  await app.pay(page, 3000);
  await page.getByText("Sent 3000 for ada").waitFor();
  assert.equal(sent().length, 2);
});

test("without JavaScript, the app gets the held post with its Origin, Referer and strict cookie", async () => {
  const { page, nextCode, sent } = await pay("bea", 2500, { javaScriptEnabled: false });
  await enterCode(page, nextCode());
  await page.getByText("Sent 2500 for bea").waitFor();

  const [{ headers, body }, ...others] = sent();
  assert.deepEqual(others, []);
  assert.equal(`${body}`, "amount=2500&to_account=savings");
  assert.equal(headers.origin, gateway.url);
  assert.equal(headers.referer, `${gateway.url}/home`);
  assert.doesNotMatch(headers.cookie, /stepgate/i);
});

test("reloading and going back send nothing twice", async () => {
  const { page, nextCode, sent } = await pay("cyd", 2500);
  await page.waitForURL("**/.stepgate/holds/*");
  const holdUrl = page.url();
  await page.goBack();
  await app.pay(page, 2500);
  await page.waitForURL(holdUrl);
  await page.reload();
  await enterCode(page, nextCode());
  await page.getByText("Sent 2500 for cyd").waitFor();

  assert.equal((await page.reload()).status(), 409);
  await checkPage(page, "already-sent");
  await page.goto(holdUrl);
  await page.locator("[data-state=released]").waitFor();
  await checkPage(page, "released");
  assert.equal(sent().length, 1);
});

test("a post from another site keeps its own Origin, so the app's CSRF check still sees it", async () => {
  const { page, nextCode, sent } = await pay("dan", 5);
  await page.getByText("Sent 5 for dan").waitFor();
  // Another port is another origin of the same site, so the strict cookie goes with the post.
  const form = `<form method="post" action="${gateway.url}/transfer">
    <input name="amount" value="4000"><input name="to_account" value="other"><button>Win</button></form>`;
  const other = (await startApp({ "GET /": () => form })).url.replace("127.0.0.1", "localhost");
  await page.goto(other);
  await page.getByRole("button").click();
  await enterCode(page, nextCode());
  await page.getByText("Sent 4000 for dan").waitFor();
  assert.equal(sent()[1].headers.origin, other);
  assert.equal(sent()[1].headers["sec-fetch-site"], "same-site");
});

test("wrong codes are announced, and end in a lockout that the right code does not lift", async () => {
  const { page, nextCode, sent } = await pay("eve", 2500);
  await enterCode(page, "12345");
  await page.getByRole("alert").getByText("1 attempt is left").waitFor();
  await checkPage(page, "wrong-code");

  await enterCode(page, "12345");
  await page.getByRole("alert").getByText("That was the last attempt").waitFor();
  await enterCode(page, nextCode());
  await page.getByText(/15 minutes/).waitFor();
  await checkPage(page, "locked");
  assert.equal(sent().length, 0);
});

test("“This wasn't me” cancels the request", async () => {
  const { page, sent } = await pay("fay", 2500);
  await page.getByRole("button", { name: /wasn.t me/ }).click();
  await page.locator("[data-state=cancelled]").waitFor();
  await checkPage(page, "cancelled");
  assert.equal(sent().length, 0);
});

test("a page that waits for a review goes on once it is approved", async () => {
  const { page, sent } = await pay("gus", 100000);
  await page.locator("[data-state=in_review]").waitFor();
  await checkPage(page, "in-review");
  await gateway.admin("POST", `/v1/holds/${page.url().split("/").at(-1)}/review`, { action: "approve" });
  await page.getByText("Sent 100000 for gus").waitFor();
  assert.equal(sent().length, 1);
});

test("a denial is a readable page, in the dark and in German too, that names no rule", async () => {
  const { page, sent } = await pay("hal", 666, { colorScheme: "dark", locale: "de-DE" });
  await page.waitForURL("**/transfer");
  await checkPage(page, "denied");
  assert.equal(await page.locator("html").getAttribute("lang"), "de");
  assert.doesNotMatch(await page.content(), /barred/);
  assert.equal(sent().length, 0);
});
