// A real mail server that insists on TLS and a password.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";

import { freePort, start, startGateway, tempFolder } from "./support.js";
import { BINARY } from "./support/gateway.js";

const SERVER = `
import ssl, sys, threading
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Debugging
from aiosmtpd.smtp import AuthResult

tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
tls.load_cert_chain(sys.argv[2], sys.argv[3])
check = lambda *given: AuthResult(success=tuple(given[-1]) == (b"gate", b"p@ss"), handled=False)
Controller(Debugging(sys.stdout), hostname="127.0.0.1", port=int(sys.argv[1]), ready_timeout=60,
           tls_context=tls, require_starttls=True, authenticator=check, auth_required=True).start()
threading.Event().wait()
`;

const POLICY = (url) => `
version: 1
app: shop
public_url: ${url}
upstream: http://127.0.0.1:9
identity: { header: X-User }
tiers:
  high: { score: 75, verify: [email] }
routes:
  - { action: pay, match: POST /pay, at_least: high }
`;

const certs = tempFolder();
execFileSync(BINARY, ["cert", "localhost", "--certs", certs]);
const [cert, key] = ["crt", "key"].map((end) => join(certs, `localhost.${end}`));
const port = await freePort();
const smtp = start("/usr/bin/python3", ["-u", "-c", SERVER, String(port), cert, key]);
await smtp.listening(port);

/** Asks a new gateway for a mailed code, and gives the status of its answer. */
async function askForCode(password) {
  const url = `smtp+starttls://gate:${password}@localhost:${port}`;
  const flags = ["--smtp", url, "--mail-from", "gate@shop.example", "--trusted-proxy", "127.0.0.1"];
  const gateway = await startGateway(POLICY, flags);
  await gateway.admin("PUT", "/v1/apps/shop/users/ann", { email: "ann@shop.example" });
  const post = (path) => fetch(gateway.url + path, { method: "POST", headers: { "x-user": "ann" } });
  const hold = (await post("/pay")).headers.get("stepgate-hold");
  const { status } = await post(`/.stepgate/holds/${hold}/email`);
  assert.ok(!gateway.running.output.includes(password));
  return status;
}

test("a code is mailed only to a trusted server, and with the right password", async () => {
  assert.equal(await askForCode("p%40ss"), 503);
  process.env.SSL_CERT_FILE = cert;
  assert.equal(await askForCode("not-this-one"), 503);
  assert.doesNotMatch(smtp.output, /Your code is/);
  assert.equal(await askForCode("p%40ss"), 200);
  await smtp.until("the mail came", () => /Your code is \d{6}/.test(smtp.output));
});
