// The token check that the docs show, run as it is written there.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { enterCode, newPage, startApp, startGateway, TRANSFER } from "./support.js";

const app = await startApp();
const gateway = await startGateway(
  (url) => `${app.policy(url)}
tiers:
  high: { score: 75, verify: [totp] }
routes: ${TRANSFER}
`,
);

const guide = readFileSync(new URL("../../docs/getting-started/guarding-an-app.md", import.meta.url), "utf8");
const source = guide
  .match(/```js\n(.*?)```/s)[1]
  .replace("https://shop.example", gateway.url)
  .replace('"jose"', JSON.stringify(import.meta.resolve("jose")));
const { requireStepUp } = await import(`data:text/javascript,${encodeURIComponent(source)}`);

test("an independent library accepts the token for the released request, and for no other", async () => {
  const [page, nextCode] = [await newPage(), await gateway.enrol("shop", "ada")];
  await app.signIn(page, gateway.url, "ada");
  await app.pay(page, 2500);
  await enterCode(page, nextCode());
  await page.getByText("Sent 2500").waitFor();
  const [{ headers, body }] = app.received("POST /transfer");

  const claims = await requireStepUp(headers, body, "ada", "transfer");
  assert.deepEqual(
    [claims.acr, claims.amr, claims.htm, claims.htu, claims.exp - claims.iat],
    ["high", ["otp"], "POST", `${gateway.url}/transfer`, 60],
  );

  await assert.rejects(requireStepUp(headers, "amount=9999", "ada", "transfer"), /another request/);
  await assert.rejects(requireStepUp(headers, body, "ada", "export"), /another request/);
  await assert.rejects(requireStepUp(headers, body, "bea", "transfer"), /"sub"/);
  await assert.rejects(requireStepUp({}, body, "ada", "transfer"));
  const altered = Buffer.from(JSON.stringify({ ...claims, sub: "bea" })).toString("base64url");
  const forged = { "stepgate-token": headers["stepgate-token"].split(".").with(1, altered).join(".") };
  await assert.rejects(requireStepUp(forged, body, "bea", "transfer"), /signature/);
});
