// Held requests that are no plain form post: uploads, downloads, and those of an app's own scripts.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { assertAccessible, checkPage, enterCode, html, newPage, startApp, startGateway, TRANSFER } from "./support.js";

const FIELDS = '<input type="hidden" name="amount" value="2500"><button>Pay</button>';
const HTMX = `<form hx-post="/transfer" hx-target="#answer">${FIELDS}</form>`;
const onClick = (code) => `const answer = document.getElementById("answer");
  document.querySelector("button").addEventListener("click", async () => { ${code} });`;

/** Each client's library, markup and own script. None knows of the gateway. */
const CLIENTS = {
  fetch: {
    script: onClick(`const response = await fetch("/transfer", { method: "POST", body: new URLSearchParams("amount=2500") });
      answer.innerHTML = response.ok ? await response.text() : "Status " + response.status;`),
  },
  jquery: {
    library: "jquery/dist/jquery.min.js",
    script: onClick(`$.post("/transfer", { amount: 2500 })
      .done((page) => (answer.innerHTML = page)).fail(({ status }) => $(answer).text("Status " + status));`),
  },
  htmx2: { library: "htmx2/dist/htmx.min.js", markup: HTMX },
  htmx4: { library: "htmx.org/dist/htmx.min.js", markup: HTMX },
  turbo: {
    library: "@hotwired/turbo/dist/turbo.es2017-umd.js",
    markup: `<form method="post" action="/transfer">${FIELDS}</form>`,
  },
};

const javascript = (body) => () => ({ headers: { "content-type": "text/javascript" }, body });

/** The pages are compressed, and their CSP allows no script but their own. */
function routesOf([name, { library, markup = FIELDS, script = "" }]) {
  const source = library ? readFileSync(new URL(`../node_modules/${library}`, import.meta.url)) : "";
  const head = `<script nonce="c2FtcGxl" src="/${name}.js" defer></script>`;
  const headers = { "content-encoding": "gzip", "content-security-policy": "script-src 'nonce-c2FtcGxl'; frame-src 'none'" };
  return [
    [`GET /${name}.js`, javascript(`${source};\n${script}`)],
    [`GET /${name}`, () => ({ headers, body: gzipSync(html(`${markup}<div id="answer"></div>`, head)) })],
  ];
}

const app = await startApp({
  ...Object.fromEntries(Object.entries(CLIENTS).flatMap(routesOf)),
  // Turbo insists on a redirect after a post.
  "POST /transfer": () => ({ status: 303, headers: { location: "/receipt" } }),
  "GET /receipt": ({ user }) => html(`<h1>Paid by ${user}</h1>`),
  "GET /files": () =>
    html(`<form method="post" action="/upload" enctype="multipart/form-data">
      <label>File <input type="file" name="file"></label><button>Upload</button></form><a href="/export?year=2024">Export</a>`),
  "POST /upload": () => html("Stored"),
  "GET /export": ({ url }) => ({ headers: { "content-disposition": "attachment" }, body: url.search }),
  "POST /close": () => "Closed",
});
const gateway = await startGateway(
  (url) => `${app.policy(url)}
client_script: inject
tiers:
  high: { score: 75, verify: [totp] }
routes: ${TRANSFER}
  - { action: upload, match: POST /upload, fields: { file: { type: file } }, describe: "Upload {file}", at_least: high }
  - { action: export, match: GET /export, at_least: high }
  - { action: close, match: POST /close, describe: Close the account, at_least: high, wait: 2m }
`,
);

async function open(user, path) {
  const [page, nextCode] = [await newPage(), await gateway.enrol("shop", user)];
  await app.signIn(page, gateway.url, user);
  await page.goto(gateway.url + path);
  return { page, nextCode, dialog: page.frameLocator("dialog iframe") };
}

for (const name of Object.keys(CLIENTS)) {
  test(`${name}: the step-up runs in a dialog, and the caller gets the app's answer`, async () => {
    const { page, nextCode, dialog } = await open(name, `/${name}`);
    await page.evaluate(() => (window.isSamePage = true));
    await page.getByRole("button", { name: "Pay" }).click();
    await dialog.getByText("Send 2500 to savings").waitFor();
    assert.equal(app.received("POST /transfer", name).length, 0);

    await enterCode(dialog, nextCode());
    await page.getByText(`Paid by ${name}`).waitFor();
    assert.deepEqual(app.received("POST /transfer", name).map(({ body }) => `${body}`), ["amount=2500"]);
    assert.equal(await page.evaluate(() => window.isSamePage), true);
    assert.equal(await page.locator("dialog").count(), 0);
  });
}

for (const name of ["fetch", "jquery"]) {
  test(`${name}: giving up hands the caller the 401, and sends nothing`, async () => {
    const user = `not-${name}`;
    const { page, dialog } = await open(user, `/${name}`);
    await page.getByRole("button", { name: "Pay" }).click();
    await dialog.locator("#totp-code:focus").waitFor();
    await checkPage(page, "dialog");
    await assertAccessible(page.frames()[1]);
    await page.keyboard.press("Escape");
    await page.getByText("Status 401").waitFor();
    assert.equal(app.received("POST /transfer", user).length, 0);
  });
}

test("a held upload reaches the app byte for byte", async () => {
  const { page, nextCode } = await open("ada", "/files");
  const buffer = randomBytes(2 << 20);
  await page.getByLabel("File").setInputFiles({ name: "plans.bin", mimeType: "application/octet-stream", buffer });
  await page.getByRole("button", { name: "Upload" }).click();
  await page.getByText(/Upload plans\.bin/).waitFor();
  await enterCode(page, nextCode());
  await page.getByText("Stored").waitFor();

  const [{ headers, body }, ...others] = app.received("POST /upload");
  const file = (await new Response(body, { headers }).formData()).get("file");
  assert.deepEqual([file.name, others], ["plans.bin", []]);
  assert.ok(buffer.equals(Buffer.from(await file.arrayBuffer())));
});

test("a held link keeps its query, and its download starts after the code", async () => {
  const { page, nextCode } = await open("bea", "/files");
  await page.getByRole("link", { name: "Export" }).click();
  const [download] = await Promise.all([page.waitForEvent("download"), enterCode(page, nextCode())]);
  assert.equal(readFileSync(await download.path(), "utf8"), "?year=2024");
  assert.equal(app.received("GET /export").length, 1);
});

test("a client that knows nothing waits while the person approves on another device", async () => {
  const { page, nextCode } = await open("cyd", "/home");
  const answer = page.request.post(`${gateway.url}/close`);
  const phone = await newPage();
  await app.signIn(phone, gateway.url, "cyd");
  const link = phone.getByRole("link", { name: /Close the account/ });
  await gateway.running.until("the hold", () => phone.goto(`${gateway.url}/.stepgate/approvals`).then(() => link.count()));
  await checkPage(phone, "approvals");
  await link.click();
  await phone.locator("#totp-code").waitFor();
  assert.equal(app.received("POST /close").length, 0);

  await enterCode(phone, nextCode());
  assert.equal(await (await answer).text(), "Closed");
});

test("the client script is under 10 KB compressed", async () => {
  const answer = await fetch(`${gateway.url}/.stepgate/client.js`);
  assert.equal(answer.status, 200);
  assert.ok(gzipSync(await answer.text()).length < 10_000);
});
