// A real ASP.NET Core app, which splits a large cookie into `NAME=chunks-2`, `NAMEC1` and `NAMEC2`.

import assert from "node:assert/strict";
import { test } from "node:test";

import { enterCode, newPage, startGateway } from "./support.js";
import { startAspNet } from "./support/aspnet.js";

const COOKIE = ".AspNetCore.Cookies";
const SOURCES = {
  login: `{ match: POST /login, user_field: username, success: { status: 302 }, logout: POST /logout, session_cookie: ${COOKIE} }`,
  whoami: `{ path: /me, user_field: name, session_cookie: ${COOKIE} }`,
};

const app = await startAspNet();
const gateways = {};
for (const [source, settings] of Object.entries(SOURCES)) {
  gateways[source] = await startGateway((url) => `
version: 1
app: bank
public_url: ${url}
upstream: ${app.url}
identity:
  ${source}: ${settings}
tiers:
  high: { score: 75, verify: [totp] }
routes:
  - { action: pay, match: POST /pay, fields: { amount: { type: amount } }, describe: "Pay {amount}", at_least: high }
`);
}

let lastAmount = 100;

async function signIn(gateway, user, page) {
  page ??= await newPage();
  await page.goto(`${gateway.url}/login`);
  await page.getByLabel("Name").fill(user);
  await page.getByLabel("Password").fill("secret");
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.getByText(`Signed in as ${user}`).waitFor();
  return page;
}

/** The page's cookies whose names start so, as `name=value`. */
async function cookiesOf(page, prefix = COOKIE) {
  const cookies = (await page.context().cookies()).filter(({ name }) => name.startsWith(prefix));
  return cookies.map(({ name, value }) => `${name}=${value}`);
}

/** Pays as a person does. Only `user` has a code that can release it. */
async function pay(gateway, page, user) {
  const [nextCode, amount] = [await gateway.enrol("bank", user), ++lastAmount];
  await page.goto(`${gateway.url}/home`);
  await page.getByLabel("Amount").fill(`${amount}`);
  await page.getByRole("button", { name: "Pay" }).click();
  await page.getByText(`Pay ${amount}`).waitFor();
  assert.deepEqual(app.payers(amount), []);
  await enterCode(page, nextCode());
  await page.getByText(`Paid ${amount} for ${user}`).waitFor();
  assert.deepEqual(app.payers(amount), [user]);
}

function post(url, cookies, amount, headers = {}) {
  const body = new URLSearchParams({ amount });
  return fetch(url, { method: "POST", headers: { cookie: cookies.join("; "), ...headers }, body, redirect: "manual" });
}

for (const [source, gateway] of Object.entries(gateways)) {
  test(`${source}: two users with split cookies and one with a whole cookie each pay with their own code`, async () => {
    const pages = {};
    for (const user of ["split-ada", "split-bea", "cyd"]) {
      pages[user] = await signIn(gateway, user);
      assert.equal((await cookiesOf(pages[user])).includes(`${COOKIE}=chunks-2`), user.startsWith("split-"));
    }
    for (const [user, page] of Object.entries(pages)) await pay(gateway, page, user);
  });

  test(`${source}: a cookie that is split later, or made whole, is still its user's`, async () => {
    for (const [user, groups] of [["dan", 150], ["split-eve", 0]]) {
      const page = await signIn(gateway, user);
      await page.goto(`${gateway.url}/groups/${groups}`);
      assert.equal((await cookiesOf(page)).includes(`${COOKIE}=chunks-3`), groups > 0);
      await pay(gateway, page, user);
    }
  });

  test(`${source}: a whole cookie follows a split one in one browser`, async () => {
    const page = await signIn(gateway, "split-fay");
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.getByLabel("Name").waitFor();
    await pay(gateway, await signIn(gateway, "gus", page), "gus");
  });

  test(`${source}: whatever the mix of two users' cookies, the one who is asked is the one who would pay`, async () => {
    const jars = [];
    for (const user of ["hal", "split-ivy", "split-jon"]) {
      await gateway.enrol("bank", user);
      jars.push(await cookiesOf(await signIn(gateway, user)));
    }
    const [whole, split, other] = jars;
    const chunks = other.filter((cookie) => !cookie.endsWith("=chunks-2"));
    const lowerCase = (cookies) => cookies.map((cookie) => cookie.replace(/^[^=]+/, (name) => name.toLowerCase()));
    for (const [label, cookies, payer] of [
      ["another's chunks beside a whole cookie", [...whole, ...chunks], "hal"],
      ["a whole cookie, then a split one", [...whole, ...other], "split-jon"],
      ["a split cookie, then a whole one", [...other, ...whole], "hal"],
      ["two sets of chunks", [...split, ...chunks], "split-jon"],
      ["a second set of chunks in lower case", [...split, ...lowerCase(chunks)], "split-jon"],
      ["a second cookie in lower case", [...whole, ...lowerCase(other)], "split-jon"],
    ]) {
      const amount = ++lastAmount;
      const answer = await post(`${gateway.url}/pay`, cookies, amount);
      if (![400, 403].includes(answer.status)) {
        assert.equal((await gateway.admin("GET", `/v1/holds/${answer.headers.get("stepgate-hold")}`)).user, payer, label);
      }
      assert.deepEqual(app.payers(amount), [], label);
      await post(`${app.url}/pay`, cookies, amount);
      assert.deepEqual(app.payers(amount), [payer], label);
    }
  });

  test(`${source}: a verified payment is not released with another user's chunks`, async () => {
    const [nextCode, amount, url] = [await gateway.enrol("bank", "split-kim"), ++lastAmount, `${gateway.url}/pay`];
    const [page, other] = [await signIn(gateway, "split-kim"), await signIn(gateway, "split-lou")];
    const { hold } = await (await page.request.post(url, { form: { amount } })).json();
    await page.request.post(`${gateway.url}/.stepgate/holds/${hold.id}/totp`, { data: { code: nextCode() } });

    const release = { "Stepgate-Hold": hold.id };
    await post(url, [...(await cookiesOf(page, "stepgate")), ...(await cookiesOf(other))], amount, release);
    assert.deepEqual(app.payers(amount), []);
    await page.request.post(url, { headers: release });
    assert.deepEqual(app.payers(amount), ["split-kim"]);
  });
}
