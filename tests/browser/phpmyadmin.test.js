// The example policy in front of Debian's phpMyAdmin, judged by the database behind it.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { beforeEach, test } from "node:test";

import { enterCode } from "./support.js";
import { assertDoorIsShut, cookieHeader, cookiesSetBy, send, startExample, watchedPages, whoIsAsked } from "./support/doors.js";
import { startPhpMyAdmin } from "./support/phpmyadmin.js";

const USERS = ["ada", "bea", "cyd", "dan", "eve", "fay", "gus", "hal", "ida"];
const app = await startPhpMyAdmin(USERS);
const gateway = await startExample("phpmyadmin", app.url);
const pages = await watchedPages();
const codes = Object.fromEntries(await Promise.all(USERS.map(async (user) => [user, await gateway.enrol("phpmyadmin", user)])));

const TABLE = "db=shop&table=items";
const names = () => app.query("SELECT name FROM items ORDER BY id").flat();
const hasChanged = () => names().join() !== "anvil,bucket";
const shut = (...args) => assertDoorIsShut({ gateway, app }, ...args);

function restock() {
  app.query(`CREATE OR REPLACE TABLE items (id INT AUTO_INCREMENT PRIMARY KEY, name TEXT);
    INSERT INTO items (name) VALUES ('anvil'), ('bucket')`);
}

beforeEach(restock);

async function submitSignIn(page, user, password = "secret") {
  await page.locator("#input_username").fill(user);
  await page.locator("#input_password").fill(password);
  await page.locator("#input_go").click();
}

async function signIn(user, { origin = gateway.url, to = `route=/table/sql&${TABLE}` } = {}) {
  const page = await pages.open();
  await page.goto(`${origin}/index.php?${to}`);
  await submitSignIn(page, user);
  await page.locator("#pma_navigation").waitFor();
  await visit(page, to, origin);
  return page;
}

async function visit(page, query, origin = gateway.url) {
  await page.goto(`${origin}/index.php?${query}`);
  await settle(page);
}

/** phpMyAdmin ignores a click while a request of its own is under way. */
function settle(page) {
  return page.waitForFunction("window.jQuery?.isReady && jQuery.active === 0 && !AJAX.active");
}

async function type(page, sql) {
  await page.locator("#sqlqueryform .CodeMirror").click();
  await page.keyboard.press("Control+A");
  await page.keyboard.insertText(sql);
}

async function run(page, sql) {
  await type(page, sql);
  await page.locator("#button_submit_query").click();
}

/** What a script that had stolen a browser's cookies and token could do. */
async function sessionOf(user) {
  const jar = new Map();
  const ask = async (form) => {
    const answer = await send(gateway.url, { path: "/index.php", form, headers: { cookie: cookieHeader([...jar.values()]) } });
    cookiesSetBy(answer).forEach((cookie) => jar.set(cookie.name, cookie));
    return answer.text.match(/,token:"(\w+)"/)?.[1];
  };
  await ask({ token: await ask(), pma_username: user, pma_password: "secret" });
  const token = await ask();
  const cookies = [...jar.values()];
  const headers = { cookie: cookieHeader(cookies) };
  const post = (query, fields, encoding = "form") => {
    return { path: `/index.php?${query}`, [encoding]: { token, db: "shop", ajax_request: 1, ...fields }, headers };
  };
  return { cookies, headers, post };
}

test("browsing, searching, typing and a SELECT meet no prompt", async () => {
  const page = await pages.open();
  await page.goto(gateway.url);
  await submitSignIn(page, "ada", "wrong");
  await page.getByText("Access denied").first().waitFor();
  await submitSignIn(page, "ada");
  await page.locator("#pma_navigation").waitFor();

  const click = async (locator) => {
    await settle(page);
    await locator.click();
  };
  const tab = (name) => page.locator("#topmenu").getByRole("link", { name });
  const cell = (name) => page.locator(".table_results").getByRole("cell", { name, exact: true });
  await click(page.locator("#pma_navigation_tree").getByRole("link", { name: "shop", exact: true }));
  await click(page.locator("#tablesForm").getByRole("link", { name: "items", exact: true }));
  await cell("anvil").waitFor();
  await click(page.locator(".table_results thead").getByRole("link", { name: "name" }));
  await page.locator(".result_query").getByText("ORDER").first().waitFor({ state: "attached" });

  await click(tab("Search"));
  await page.locator("#fieldID_1").fill("bucket");
  await click(page.locator("#tbl_search_form [name=submit]"));
  await cell("bucket").waitFor();

  await click(tab("SQL"));
  await page.locator("#sqlqueryform").waitFor();
  await settle(page);
  const linted = page.waitForResponse((answer) => answer.url().includes("/lint") && /DROP/.test(answer.request().postData()));
  await type(page, "DROP TABLE items; DROP");
  assert.equal((await linted).status(), 200);
  await run(page, "SELECT CONCAT(COUNT(*), ' items') FROM items WHERE id IN (1, 2);");
  await cell("2 items").waitFor();
  assert.deepEqual([page.stopped, hasChanged()], [[], false]);
  await page.context().close();
});

test("an INSERT is held, verified in a dialog, and runs exactly once", async () => {
  const page = await signIn("bea");
  await run(page, "INSERT INTO items (name) VALUES ('crate')");
  const dialog = page.frameLocator("dialog iframe");
  await dialog.getByText("Run SQL that may change data").waitFor();
  const hold = (await page.locator("dialog iframe").getAttribute("src")).split("/").at(-1);
  assert.equal(hasChanged(), false);

  await enterCode(dialog, codes.bea());
  await page.getByText("1 row inserted.").waitFor();
  const headers = { cookie: cookieHeader(await page.context().cookies()), "stepgate-hold": hold };
  assert.equal((await send(gateway.url, { path: "/index.php?route=/import", method: "POST", headers })).status, 409);
  assert.deepEqual(names(), ["anvil", "bucket", "crate"]);
  await page.context().close();
});

test("an export is downloaded after a step-up, by a session from before the gateway", async () => {
  const page = await signIn("cyd", { origin: app.url.replace("127.0.0.1", "localhost") });
  await visit(page, `route=/table/export&${TABLE}&single_table=true`);
  await page.locator("#buttonGo").click();
  await page.getByText("Change or export data").waitFor();
  const download = page.waitForEvent("download");
  await enterCode(page, codes.cyd());
  assert.match(readFileSync(await (await download).path(), "utf8"), /'anvil'/);
  await page.context().close();
});

test("an import runs once after a step-up", async () => {
  const page = await signIn("dan", { to: "route=/database/import&db=shop" });
  const buffer = Buffer.from("INSERT INTO items (name) VALUES ('drum');");
  await page.locator("#input_import_file").setInputFiles({ name: "more.sql", mimeType: "application/sql", buffer });
  await page.locator("#buttonGo").click();
  await page.waitForURL("**/.stepgate/holds/*");
  assert.equal(hasChanged(), false);
  await enterCode(page, codes.dan());
  await page.getByText("Import has been successfully finished").first().waitFor();
  assert.deepEqual(names(), ["anvil", "bucket", "drum"]);
  await page.context().close();
});

test("each way to change or export data works on the bare app, and is held behind the gateway", async () => {
  const { post, headers } = await sessionOf("eve");
  app.query("\nDELIMITER //\nCREATE FUNCTION shop.wipe() RETURNS INT BEGIN DELETE FROM items; RETURN 1; END//");
  const wipe = "DELETE FROM items";
  const browsed = await send(app.url, { path: `/index.php?route=/sql&${TABLE}`, headers });
  const [, deleteLink] = browsed.text.match(/data-post="([^"]*sql_query=DELETE[^"]*)"/);
  const file = { import_type: "database", format: "sql", import_file: new File([`${wipe};`], "wipe.sql") };
  const row = { table: "items", "fields_name[multi_edit][0][a]": "name", "fields[multi_edit][0][a]": "x", "funcs[multi_edit][0][a]": "" };

  for (const door of [
    post("route=/import", { sql_query: wipe }),
    post("route=/sql", { sql_query: wipe }, "multipart"),
    post("", { route: "/sql", sql_query: wipe }),
    post(TABLE, { sql_query: wipe }),
    post(`ROUTE=/lint&${TABLE}`, { sql_query: wipe }),
    post("route=/sql", { route: "/lint", sql_query: wipe }),
    post("route=/sql", { "sql.query": wipe }),
    post("route=/sql", { sql_query: "SELECT 1", "bkm_fields[bkm_sql_query]": wipe }),
    post("route=/import", { sql_query: `SELECT 1; ${wipe}` }),
    post("route=/import", { sql_query: `SELECT 1 $$ ${wipe}`, sql_delimiter: "$$" }),
    post("route=/import", { sql_query: "SELECT ':a' ", parameterized: 1, "parameters[:a]": `; ${wipe}; SELECT ` }),
    post("route=/sql", { sql_query: "SELECT wipe()" }),
    post("route=/sql", { sql_query: "SELECT wipe -- count\n()" }),
    post("route=/import", file, "multipart"),
    post("route=/import&sql_query=SELECT+1", file, "multipart"),
    post("route=/table/replace", { ...row, submit_type: "insert" }),
    post("route=%252Fdatabase/structure/empty-table", { "selected[]": "items", mult_btn: "Yes" }),
    post("route=/database/multi-table-query/query", { sql_query: wipe }),
    post("route=/sql", Object.fromEntries(new URLSearchParams(deleteLink.replaceAll("&amp;", "&")))),
  ]) {
    await shut(door, hasChanged);
    restock();
  }

  const dump = { what: "csv", allrows: 1, export_type: "table", table: "items", output_format: "sendit", filename_template: "items" };
  const format = { csv_separator: ",", csv_enclosed: "", csv_escaped: "", csv_terminated: "AUTO", csv_null: "", csv_structure_or_data: "data" };
  const isDump = ({ text }) => text.includes("1,anvil");
  await shut(post("route=/export", { ...dump, ...format, ajax_request: "" }), isDump);
  await shut(post("", { route: "/export", ...dump, ...format, ajax_request: "" }), isDump);
  const grants = { path: "/index.php?route=/server/privileges&username=ada&hostname=%25&export=1&ajax_request=1", headers };
  await shut(grants, ({ text }) => text.includes("IDENTIFIED BY PASSWORD"));
});

test("a session cannot act as another user", async () => {
  const [own, other] = [await sessionOf("fay"), await sessionOf("gus")];
  const signature = { sql_query: "INSERT INTO items (name) VALUES (CURRENT_USER())" };
  // Both have one password, so the cookie with the name is enough.
  const name = other.cookies.find((each) => each.name === "pmaUser-1");
  const cookie = cookieHeader([...own.cookies.filter((each) => each.name !== name.name), name]);
  const mixed = { ...own.post("route=/import", signature), headers: { cookie } };
  assert.notEqual(await whoIsAsked(gateway, await send(gateway.url, mixed)), "fay");
  await send(app.url, mixed);
  assert.deepEqual(names(), ["anvil", "bucket", "gus@%"]);

  restock();
  const withPassword = own.post("route=/import", { ...signature, pma_username: "gus", pma_password: "secret" });
  assert.equal(await whoIsAsked(gateway, await send(gateway.url, withPassword)), "nobody");
  assert.equal(hasChanged(), false);
});

test("a session does not outlive its sign-out, and the browser's next user is known", async () => {
  const page = await signIn("hal");
  const token = await page.evaluate("CommonParams.get('token')");
  const headers = { cookie: cookieHeader(await page.context().cookies()) };
  const door = { path: "/index.php?route=/import", form: { token, db: "shop", sql_query: "DELETE FROM items" }, headers };
  assert.equal((await send(gateway.url, door)).status, 401);
  await page.locator("a.logout").first().click();
  await page.locator("#input_username").waitFor();
  assert.equal((await send(gateway.url, door)).status, 403);

  await submitSignIn(page, "ida");
  await page.locator("#pma_navigation").waitFor();
  const next = { cookie: cookieHeader(await page.context().cookies()) };
  assert.equal(await whoIsAsked(gateway, await send(gateway.url, { ...door, headers: next })), "ida");
  assert.equal(hasChanged(), false);
  await page.context().close();
});

test("signing in again within a page, as after a timeout, is known", async () => {
  const { post, cookies } = await sessionOf("gus");
  const form = { pma_username: "fay", pma_password: "secret", session_timedout: 1 };
  const answer = await send(gateway.url, post("route=/", form));
  assert.equal(JSON.parse(answer.text).logged_in, 1);
  const jar = new Map([...cookies, ...cookiesSetBy(answer)].map((cookie) => [cookie.name, cookie]));
  const door = { ...post("route=/export", {}), headers: { cookie: cookieHeader([...jar.values()]) } };
  assert.equal(await whoIsAsked(gateway, await send(gateway.url, door)), "fay");
});

test("no page asked for anything outside this machine", () => {
  assert.deepEqual(pages.outside, []);
});
