// Step-up at an independent OpenID provider, on another site.

import assert from "node:assert/strict";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";

import { checkPage, html, listen, newPage, startApp, startGateway, TRANSFER } from "./support.js";

const STRONG = "urn:example:mfa";
const SIGN_IN = html(`<form method="post"><label>Employee <input name="account"></label>
  <button name="acr" value="${STRONG}">Two factors</button><button name="acr" value="0">Password only</button></form>`);

// The gateway is on `localhost`, so this is another site, and strict cookies do not come back from it.
const issuer = `http://127.0.0.1:${await listen(serveProvider)}`;
const pay = `<button onclick="fetch('/transfer', { method: 'POST', body: new URLSearchParams('amount=3000') })
  .then((answer) => answer.text()).then((page) => (document.querySelector('main').innerHTML = page))">Pay</button>`;
const script = '<script src="/.stepgate/client.js"></script>';
const app = await startApp({ "GET /script": () => html(pay, script) }, { sameSite: "Strict" });
const gateway = await startGateway(
  (url) => `${app.policy(url)}
providers:
  sso: { type: oidc, label: Company sign-in, issuer: "${issuer}", client_id: gateway, client_secret: s3cret, acr: ["${STRONG}"] }
tiers:
  high: { score: 75, verify: [sso] }
routes: ${TRANSFER}
`,
);

const { privateKey } = await generateKeyPair("RS256", { extractable: true });
const provider = new Provider(issuer, {
  clients: [{ client_id: "gateway", client_secret: "s3cret", redirect_uris: [`${gateway.url}/.stepgate/oidc/callback`] }],
  jwks: { keys: [await exportJWK(privateKey)] },
  cookies: { keys: ["for tests only"] },
  ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
  acrValues: [STRONG, "0"],
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
});

/** The library leaves the sign-in page to whoever deploys it. */
async function serveProvider(request, response) {
  if (!request.url.startsWith("/interaction/")) return provider.callback()(request, response);
  if (request.method === "GET") return response.setHeader("content-type", "text/html").end(SIGN_IN);
  const { account: accountId, acr } = Object.fromEntries(new URLSearchParams(await text(request)));
  const grant = new provider.Grant({ accountId, clientId: "gateway" });
  grant.addOIDCScope("openid");
  const result = { login: { accountId, acr }, consent: { grantId: await grant.save() } };
  return provider.interactionFinished(request, response, result);
}

async function held(user, options) {
  const page = await newPage(options);
  await app.signIn(page, gateway.url, user);
  await app.pay(page, 2500);
  await page.getByText("Send 2500 to savings").waitFor();
  return page;
}

function leave(page) {
  return page.getByRole("button", { name: "Continue with Company sign-in" }).click();
}

async function signInAtProvider(page, account, how) {
  await page.getByLabel("Employee").fill(account);
  await page.getByRole("button", { name: how }).click();
}

test("a sign-in at the provider releases the request, and the next request needs another", async () => {
  const page = await held("ada");
  await checkPage(page, "sso");
  await leave(page);
  await signInAtProvider(page, "ada", "Two factors");
  await page.getByText("Sent 2500 for ada").waitFor();

  await page.goto(`${gateway.url}/home`);
  await app.pay(page, 2600);
  await leave(page);
  await page.getByLabel("Employee").waitFor();
  assert.equal(app.received("POST /transfer", "ada").length, 1);
});

test("without JavaScript, the person comes back to a button that releases the request", async () => {
  const page = await held("bea", { javaScriptEnabled: false });
  await leave(page);
  await signInAtProvider(page, "bea", "Two factors");
  await page.getByRole("button", { name: "Continue", exact: true }).click();
  await page.getByText("Sent 2500 for bea").waitFor();
});

for (const [user, account, how, message] of [
  ["cyd", "someone", "Two factors", "You signed in as somebody else"],
  ["dan", "dan", "Password only", "not strong enough"],
]) {
  test(`the provider's answer is refused: ${message}`, async () => {
    const page = await held(user);
    await leave(page);
    await signInAtProvider(page, account, how);
    await page.getByText(message).waitFor();
    await checkPage(page, `sso-${user}`);
    assert.equal(app.received("POST /transfer", user).length, 0);
  });
}

test("a held fetch steps up in another tab, and its caller gets the answer", async () => {
  const page = await newPage();
  await app.signIn(page, gateway.url, "eve");
  await page.goto(`${gateway.url}/script`);
  await page.getByRole("button", { name: "Pay" }).click();
  const [tab] = await Promise.all([page.context().waitForEvent("page"), leave(page.frameLocator("dialog iframe"))]);
  await signInAtProvider(tab, "eve", "Two factors");
  await page.getByText("Sent 3000 for eve").waitFor();
  assert.equal(app.received("POST /transfer", "eve").length, 1);
});
