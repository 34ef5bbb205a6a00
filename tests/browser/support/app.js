// A small app with a sign-in form, which records what reaches it.

import { randomUUID } from "node:crypto";
import { buffer } from "node:stream/consumers";

import { listen } from "./processes.js";

const SIGN_IN = `<form method="post" action="/login">
  <label>User <input name="username"></label> <label>Password <input name="password" type="password"></label>
  <button>Sign in</button></form>`;

const PAYMENT_FORM = `<form method="post" action="/transfer">
  <label>Amount <input name="amount"></label> <label>To <input name="to_account" value="savings"></label>
  <button>Send</button></form>`;

/** A route for a policy, which holds a payment of 1,000 or more with a score of 75. */
export const TRANSFER = `
  - action: transfer
    match: POST /transfer
    fields: { amount: { type: amount }, to_account: { type: text, default: savings } }
    describe: "Send {amount} to {to_account}"
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }`;

export function html(body, head = "") {
  return `<!doctype html><html lang="en"><head><meta charset="utf-8"><title>App</title>
    <link rel="icon" href="data:,">${head}</head><body><main>${body}</main></body></html>`;
}

/**
 * `routes` adds to or replaces the app's own, by keys such as `POST /transfer`. A route is given
 * `{ url, headers, body, form, user }`, and returns HTML or `{ status, headers, body }`.
 */
export async function startApp(routes = {}, { sameSite = "Lax" } = {}) {
  const sessions = new Map();
  const requests = [];
  const all = {
    "GET /login": () => html(SIGN_IN),
    "POST /login": ({ form }) => {
      if (form.get("password") !== "secret") return html(`<p>Wrong password</p>${SIGN_IN}`);
      const id = randomUUID();
      sessions.set(id, form.get("username"));
      const cookie = `SESSIONID=${id}; Path=/; HttpOnly; SameSite=${sameSite}`;
      return { status: 302, headers: { location: "/home", "set-cookie": cookie } };
    },
    "GET /home": ({ user }) => html(`<h1>Hello ${user}</h1>${PAYMENT_FORM}`),
    "POST /transfer": ({ form, user }) => html(`<h1>Sent ${Number(form.get("amount"))} for ${user}</h1>`),
    ...routes,
  };
  const port = await listen(async (incoming, response) => {
    const { headers, method } = incoming;
    const url = new URL(incoming.url, "http://app");
    const body = await buffer(incoming);
    const user = sessions.get(headers.cookie?.match(/SESSIONID=([\w-]+)/)?.[1]);
    const request = { route: `${method} ${url.pathname}`, url, headers, body, user, form: new URLSearchParams(`${body}`) };
    requests.push(request);
    const result = (await all[request.route]?.(request)) ?? { status: 404 };
    const answer = typeof result === "string" ? { body: result } : result;
    response.writeHead(answer.status ?? 200, { "content-type": "text/html; charset=utf-8", ...answer.headers });
    response.end(answer.body);
  });
  const url = `http://127.0.0.1:${port}`;
  return {
    url,
    /** The requests that have reached a route, from one user or from all. */
    received: (route, user) => requests.filter((it) => it.route === route && (!user || it.user === user)),
    /** The start of a policy for this app, named `shop`. Add `tiers` and `routes`. */
    policy: (publicUrl) => `
version: 1
app: shop
public_url: ${publicUrl}
upstream: ${url}
identity:
  login:
    match: POST /login
    user_field: username
    success: { status: 302, location: /home }
    session_cookie: SESSIONID
`,
    async signIn(page, publicUrl, user) {
      await page.goto(`${publicUrl}/login`);
      await page.getByLabel("User").fill(user);
      await page.getByLabel("Password").fill("secret");
      await page.getByRole("button", { name: "Sign in" }).click();
      await page.waitForURL("**/home");
    },
    async pay(page, amount) {
      await page.getByLabel("Amount").fill(String(amount));
      await page.getByRole("button", { name: "Send" }).click();
    },
  };
}
