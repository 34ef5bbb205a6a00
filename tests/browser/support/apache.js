// Debian's Apache, which signs connections in by NTLM, in front of an app that records who acted.

import { chmodSync, existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

import { newBrowser } from "./browser.js";
import { freePort, listen, start, tempFolder } from "./processes.js";

const APACHE = "/usr/sbin/apache2";
const MODULES = "/usr/lib/apache2/modules";
const LOADED = ["mpm_event", "authn_core", "authz_core", "authz_user", "auth_gssapi", "headers", "proxy", "proxy_http"];
const KEEP_ALIVE_SECONDS = 5;
const FORM = `<form method="post" action="/pay"><label>Amount <input name="amount"></label><button>Pay</button></form>`;

/** Every user's password is `secret`, and the app knows `ann` as `CORP\ann`. */
export async function startApache(users) {
  if (!existsSync(join(MODULES, "mod_auth_gssapi.so"))) {
    throw new Error("Apache's mod_auth_gssapi is not installed; tests/run installs it");
  }
  const payments = [];
  const appPort = await listen((request, response) => serve(request, response, payments));
  const [port, folder] = [await freePort(), tempFolder()];
  const [accounts, settings] = [join(folder, "accounts"), join(folder, "apache.conf")];
  // Started by root, Apache becomes another user before it reads the accounts.
  chmodSync(folder, 0o755);
  writeFileSync(accounts, users.map((user) => `CORP:${user}:secret\n`).join(""));
  writeFileSync(settings, configuration({ folder, port, appPort }));
  // One process, so that none outlives the test.
  await start(APACHE, ["-X", "-f", settings], { NTLM_USER_FILE: accounts, KRB5_CONFIG: "/dev/null" }).listening(port);
  return {
    url: `http://127.0.0.1:${port}`,
    /** The amounts that the app has paid for a user. */
    paidBy: (user) => payments.filter((payment) => payment.user === `CORP\\${user}`).map(({ amount }) => amount),
    closesIdleConnections: () => sleep((KEEP_ALIVE_SECONDS + 1) * 1000),
  };
}

/**
 * The environment in which a client's GSS-API library signs in as this user. Clients go through it, by Negotiate,
 * because gss-ntlmssp 1.2.0 cannot decode the NTLM messages that Chromium and curl write themselves.
 */
export function environmentOf(user) {
  const account = join(tempFolder(), "account");
  writeFileSync(account, `CORP:${user}:secret\n`);
  return { NTLM_USER_FILE: account, KRB5_CONFIG: "/dev/null" };
}

/** A browser that signs in as this user without asking, as one on a company's computer does. */
export function browserOf(user) {
  // Chromium loads the library only if it has met Negotiate before it started.
  const settings = { auth: { server_allowlist: "localhost" }, net: { received_http_auth_negotiate_headers: true } };
  return newBrowser(settings, environmentOf(user));
}

async function serve(request, response, payments) {
  const user = request.headers["x-signed-in"];
  const amount = new URLSearchParams(await text(request)).get("amount");
  const page = (body) => {
    response.setHeader("content-type", "text/html");
    response.end(`<!doctype html><html lang="en"><title>Payments</title><main>${body}</main></html>`);
  };
  if (request.url === "/whoami") return response.setHeader("x-user", user).end();
  if (request.method !== "POST") return page(`<p>Signed in as ${user}</p>${FORM}`);
  payments.push({ user, amount });
  return page(`<p>${user} paid ${amount}</p>`);
}

function configuration({ folder, port, appPort }) {
  return `
${LOADED.map((name) => `LoadModule ${name}_module ${MODULES}/mod_${name}.so`).join("\n")}
ServerName localhost
Listen 127.0.0.1:${port}
User nobody
Group nogroup
DefaultRuntimeDir ${folder}
PidFile ${folder}/pid
ErrorLog ${folder}/errors
KeepAliveTimeout ${KEEP_ALIVE_SECONDS}
<Location />
  AuthType GSSAPI
  AuthName Payments
  GssapiAllowedMech ntlmssp
  GssapiConnectionBound On
  Require valid-user
  RequestHeader set X-Signed-In expr=%{REMOTE_USER}
  ProxyPass http://127.0.0.1:${appPort}/ disablereuse=on
</Location>
`;
}
