// A form-login app on Debian's Tomcat, which takes a session from the URL as well as from a cookie.

import assert from "node:assert/strict";
import { test } from "node:test";

import { enterCode, newPage, startGateway } from "./support.js";
import { startTomcat } from "./support/tomcat.js";

const app = await startTomcat("ada bea cyd dan eve fay gus hal".split(" "));
const [gateway, strict] = [await guard(""), await guard("step_up: true\n    at_least: high")];

function guard(signIns) {
  return startGateway((url) => `
version: 1
app: bank
public_url: ${url}
upstream: ${app.url}
identity:
  login:
    match: [POST /login, POST /**/j_security_check]
    user_field: j_username
    password_field: j_password
    success: { status: [302, 303], location: /home }
    failure: { status: 200 }
    session_cookie: JSESSIONID
    ${signIns}
  credentials:
    - { path_param: jsessionid }
tiers:
  high: { score: 75, verify: [totp] }
routes:
  - { action: pay, match: POST /pay, fields: { amount: { type: amount } }, describe: "Pay {amount}", at_least: high }
`);
}

/** `/login` has the servlet's form. Any other page gets the container's. */
async function submitSignIn(page, url, user, password = "secret") {
  await page.goto(url);
  await page.getByLabel("Name").fill(user);
  await page.getByLabel("Password").fill(password);
  await Promise.all([page.waitForNavigation(), page.getByRole("button", { name: "Sign in" }).click()]);
}

async function signIn(user, path = "/login") {
  const page = await newPage();
  await submitSignIn(page, gateway.url + path, user);
  await page.getByText(`Signed in as ${user}`).waitFor();
  return page;
}

/** Whether the page's cookies are signed in, asked of Tomcat itself. */
async function isSignedIn(page) {
  const cookie = (await page.context().cookies()).map(({ name, value }) => `${name}=${value}`).join("; ");
  return (await (await fetch(`${app.url}/home`, { headers: { cookie } })).text()).includes("Signed in as");
}

function pay(url, amount, headers = {}) {
  return fetch(url, { method: "POST", headers, body: new URLSearchParams({ amount }), redirect: "manual" });
}

for (const [user, path, amount] of [["ada", "/login", 101], ["bea", "/home", 102]]) {
  test(`after a sign-in at ${path}, a payment is held, verified and made once`, async () => {
    const [nextCode, page] = [await gateway.enrol("bank", user), await signIn(user, path)];
    await page.getByLabel("Amount").fill(`${amount}`);
    await page.getByRole("button", { name: "Pay" }).click();
    await page.getByText(`Pay ${amount}`).waitFor();
    assert.deepEqual(app.payers(amount), []);

    await enterCode(page, nextCode());
    await page.getByText(`Paid ${amount} for ${user}`).waitFor();
    assert.deepEqual(app.payers(amount), [user]);
  });
}

test("a sign-in that redirects to /home;jsessionid=… is withheld, cookie and URL alike", async () => {
  const [nextCode, page] = [await strict.enrol("bank", "cyd"), await newPage()];
  const heads = [];
  page.on("response", (answer) => heads.push(answer.allHeaders()));
  await submitSignIn(page, `${strict.url}/login`, "cyd");
  assert.match(page.url(), /\/\.stepgate\/holds\//);
  const session = app.sessionOf("cyd");
  const asJson = await page.request.get(page.url(), { headers: { accept: "application/json" } });
  const seen = JSON.stringify([await Promise.all(heads), await page.content(), await asJson.text()]);
  assert.ok(!seen.includes(session), seen);
  assert.ok(!(await isSignedIn(page)));

  await enterCode(page, nextCode());
  await page.getByText("Signed in as cyd").waitFor();
  assert.equal(page.url(), `${strict.url}/home;jsessionid=${session}`);
  assert.ok(await isSignedIn(page));
});

test("the container's sign-in is withheld too, and a wrong password gets the form again", async () => {
  const [nextCode, page] = [await strict.enrol("bank", "dan"), await newPage()];
  await submitSignIn(page, `${strict.url}/home`, "dan", "wrong");
  await page.getByLabel("Password").waitFor();
  await submitSignIn(page, `${strict.url}/home`, "dan");
  assert.match(page.url(), /\/\.stepgate\/holds\//);
  assert.ok(!(await isSignedIn(page)));

  await enterCode(page, nextCode());
  await page.getByText("Signed in as dan").waitFor();
});

test("a sign-in that lands on a page that the policy does not expect hands over no session", async () => {
  await strict.enrol("bank", "eve");
  for (const [origin, isExpected] of [[app.url, true], [strict.url, false]]) {
    const page = await newPage();
    await submitSignIn(page, `${origin}/statement`, "eve");
    assert.equal(await isSignedIn(page), isExpected, origin);
  }
});

test("a session in the URL beside another user's cookie is refused", async () => {
  await Promise.all([gateway.enrol("bank", "fay"), gateway.enrol("bank", "gus")]);
  await signIn("fay");
  await signIn("gus");
  const [own, other] = [app.sessionOf("fay"), app.sessionOf("gus")];
  for (const session of [own, other]) {
    assert.equal((await pay(`${gateway.url}/pay;jsessionid=${session}`, 200, { cookie: `JSESSIONID=${session}` })).status, 401);
  }
  for (const [path, cookie, amount] of [
    [`/pay;jsessionid=${own}`, `JSESSIONID=${other}`, 201],
    [`/pay;jsessionid=${own};jsessionid=${other}`, "", 202],
    // Tomcat's cookie names have a case, so this one is not its session.
    [`/pay;jsessionid=${other}`, `jsessionid=${own}`, 204],
  ]) {
    const { status } = await pay(gateway.url + path, amount, { cookie });
    assert.ok([400, 403].includes(status), `${status} for ${path} with ${cookie}`);
    assert.deepEqual(app.payers(amount), []);
    await pay(app.url + path, amount, { cookie });
    assert.deepEqual(app.payers(amount), ["gus"], path);
  }
  // Tomcat would take the cookie here, but other containers take the URL.
  const { status } = await pay(`${gateway.url}/pay;jsessionid=${other}`, 205, { cookie: `JSESSIONID=${own}` });
  assert.ok([400, 403].includes(status), `${status}`);
  assert.deepEqual(app.payers(205), []);
});

test("a session in the URL alone is held as its owner, and released for them", async () => {
  const nextCode = await gateway.enrol("bank", "hal");
  await signIn("hal");
  const url = `${gateway.url}/pay;jsessionid=${app.sessionOf("hal")}`;
  const { request } = await newPage();
  const { hold } = await (await request.post(url, { form: { amount: 301 } })).json();
  assert.equal((await gateway.admin("GET", `/v1/holds/${hold?.id}`)).user, "hal");
  assert.deepEqual(app.payers(301), []);

  await request.post(`${gateway.url}/.stepgate/holds/${hold.id}/totp`, { data: { code: nextCode() } });
  await request.post(url, { headers: { "Stepgate-Hold": hold.id } });
  assert.deepEqual(app.payers(301), ["hal"]);
});
