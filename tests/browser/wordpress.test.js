// The example policy in front of Debian's WordPress, judged by WordPress's own database.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { enterCode, tempFolder, until } from "./support.js";
import { assertDoorIsShut, cookieHeader, cookiesSetBy, release, send, startExample, watchedPages, whoIsAsked } from "./support/doors.js";
import { startWordPress } from "./support/wordpress.js";

const ADMINISTRATORS = ["ada", "bea", "cyd", "dan", "eve", "fay", "gus", "hal", "ida", "jon", "kit", "lou"];
const app = await startWordPress({
  ...Object.fromEntries(ADMINISTRATORS.map((name) => [name, "administrator"])),
  ed: "editor",
  flo: "editor",
  sub: "subscriber",
});
const gateway = await startExample("wordpress", app.url);
const pages = await watchedPages();

const value = (sql) => app.query(sql)[0]?.[0];
const idOf = (name) => value(`SELECT ID FROM wp_users WHERE user_login = '${name}'`);
const option = (name) => value(`SELECT option_value FROM wp_options WHERE option_name = '${name}'`);
const meta = (name, key) => value(`SELECT meta_value FROM wp_usermeta WHERE user_id = ${idOf(name)} AND meta_key = '${key}'`) ?? "";
const exists = (name) => () => idOf(name) !== undefined;
const shut = (...args) => assertDoorIsShut({ gateway, app }, ...args);

/** A test of whether `read` gives something else than it does now. */
function changes(read) {
  const before = read();
  return () => read() !== before;
}

let serial = 0;

function newAdministrator() {
  const username = `new${++serial}`;
  return { username, email: `${username}@example.com`, password: "a long password", roles: "administrator" };
}

async function signIn(name, { origin = gateway.url, to = "/wp-admin/tools.php" } = {}) {
  const page = await pages.open();
  await page.goto(`${origin}/wp-login.php?redirect_to=${to}`);
  // The page moves the focus a moment after it loads.
  await page.locator("#user_login:focus").fill(name);
  await page.locator("#user_pass").fill("secret");
  await page.locator("#wp-submit").click();
  await page.waitForURL(origin + to);
  return page;
}

/** What a script that had stolen a browser's cookies could do. */
async function sessionOf(name, { origin = gateway.url } = {}) {
  const cookies = cookiesSetBy(await send(origin, { path: "/wp-login.php", form: { log: name, pwd: "secret" } }));
  const cookie = cookieHeader(cookies);
  const loggedIn = cookies.find((each) => each.name.startsWith("wordpress_logged_in_"));
  const nonce = (action) => nonceFor(name, loggedIn, action);
  const restNonce = nonce("wp_rest");
  return {
    cookies,
    nonce,
    door: (path, more = {}) => ({ path, ...more, headers: { cookie, "x-wp-nonce": restNonce, ...more.headers } }),
  };
}

/** The nonce that WordPress would give this user beside this cookie. */
function nonceFor(name, loggedIn, action) {
  const session = `$_COOKIE[LOGGED_IN_COOKIE] = urldecode('${loggedIn.value}'); wp_set_current_user(${idOf(name)});`;
  return app.php(`${session} echo wp_create_nonce('${action}');`);
}

function newUserForm({ username, email, password }, nonce) {
  const form = { user_login: username, email, pass1: password, pass2: password, role: "administrator" };
  return { action: "createuser", "_wpnonce_create-user": nonce, ...form };
}

function pluginZip(name) {
  const [folder, zip] = [tempFolder(), `${name}.zip`];
  mkdirSync(join(folder, name));
  writeFileSync(join(folder, name, `${name}.php`), `<?php // Plugin Name: ${name}`);
  execFileSync("/usr/bin/python3", ["-m", "zipfile", "-c", zip, name], { cwd: folder });
  return new File([readFileSync(join(folder, zip))], zip);
}

test("adding a user is held, verified and released, and adds exactly one", async () => {
  const nextCode = await gateway.enrol("wordpress", "ada");
  const page = await signIn("ada", { to: "/wp-admin/user-new.php" });
  await page.locator("#user_login").fill("newcomer");
  await page.locator("#email").fill("newcomer@example.com");
  await page.waitForFunction(() => document.querySelector("#pass1").value);
  await page.locator("#createusersub").click();
  await page.getByText("Add or change a user").waitFor();
  const hold = new URL(page.url()).pathname.split("/").at(-1);
  assert.equal(idOf("newcomer"), undefined);

  await enterCode(page, nextCode());
  await page.getByText("New user created.").waitFor();
  assert.match(meta("newcomer", "wp_capabilities"), /subscriber/);

  app.query("DELETE FROM wp_users WHERE user_login = 'newcomer'");
  const headers = { cookie: cookieHeader(await page.context().cookies()), "stepgate-hold": hold };
  assert.equal((await send(gateway.url, { path: "/wp-admin/user-new.php", method: "POST", headers })).status, 409);
  assert.equal(idOf("newcomer"), undefined);
  await page.context().close();
});

test("an application password is made after a step-up in a dialog, and its requests are its owner's", async () => {
  const nextCode = await gateway.enrol("wordpress", "bea");
  const page = await signIn("bea", { to: "/wp-admin/profile.php" });
  await page.locator("#new_application_password_name").fill("A script");
  await page.locator("#do_new_application_password").click();
  const dialog = page.frameLocator("dialog iframe");
  await dialog.getByText("an application password").waitFor();
  assert.equal(meta("bea", "_application_passwords"), "");
  await enterCode(dialog, nextCode());
  const password = await page.locator("#new-application-password-value").inputValue();
  assert.equal(meta("bea", "_application_passwords").match(/A script/g).length, 1);
  await page.context().close();

  const user = newAdministrator();
  const basic = (secret) => ({ authorization: `Basic ${btoa(`bea:${secret}`)}` });
  const door = { path: "/wp-json/wp/v2/users", json: user, headers: basic(password) };
  assert.equal((await send(gateway.url, { ...door, headers: basic("wrong") })).status, 403);
  await gateway.enrol("wordpress", "flo");
  const beside = (await sessionOf("flo")).door(door.path, door);
  assert.ok([400, 403].includes((await send(gateway.url, beside)).status));

  const held = await send(gateway.url, door);
  assert.deepEqual([held.status, idOf(user.username)], [401, undefined]);
  assert.equal((await release(gateway, door, held, nextCode())).status, 201);
  assert.match(meta(user.username, "wp_capabilities"), /administrator/);
});

test("an editor's cookie beside an administrator's is refused", async () => {
  await Promise.all(["ed", "cyd"].map((name) => gateway.enrol("wordpress", name)));
  const editor = await sessionOf("ed");
  const loggedIn = editor.cookies.find(({ name }) => name.startsWith("wordpress_logged_in_"));
  const nonce = nonceFor("cyd", loggedIn, "create-user");
  // The gateway has seen the first sign-in, and not the second.
  for (const origin of [gateway.url, app.url]) {
    const auth = (await sessionOf("cyd", { origin })).cookies.find(({ path }) => path === "/wp-admin");
    const cookie = cookieHeader([...editor.cookies.filter(({ name }) => name !== auth.name), auth]);
    const user = newAdministrator();
    const door = editor.door("/wp-admin/user-new.php", { form: newUserForm(user, nonce), headers: { cookie } });
    await shut(door, exists(user.username), [400, 403]);
  }
});

test("an administrator's cookie does not become an editor's by being shown beside the editor's", async () => {
  await Promise.all(["ed", "kit"].map((name) => gateway.enrol("wordpress", name)));
  const [editor, administrator] = [await sessionOf("ed", { origin: app.url }), await sessionOf("kit", { origin: app.url })];
  const auth = editor.cookies.find(({ path }) => path === "/wp-admin");
  const loggedIn = administrator.cookies.find(({ name }) => name.startsWith("wordpress_logged_in_"));
  const door = (cookies) => administrator.door("/wp-json/wp/v2/users", { json: newAdministrator(), headers: { cookie: cookieHeader(cookies) } });

  // WordPress takes the two together for the editor, and the one alone for the administrator.
  const together = await send(gateway.url, door([loggedIn, auth]));
  assert.ok(["ed", "nobody"].includes(await whoIsAsked(gateway, together)));
  const alone = door([loggedIn, ...cookiesSetBy(together)]);
  assert.notEqual(await whoIsAsked(gateway, await send(gateway.url, alone)), "ed");
  assert.equal((await send(app.url, alone)).status, 201);
});

test("a sign-in by an administrator's cookie is not bound to the editor whom its query names", async () => {
  await Promise.all(["ed", "dan"].map((name) => gateway.enrol("wordpress", name)));
  const auth = (await sessionOf("dan")).cookies.find(({ path }) => path === "/wp-admin");
  const headers = { cookie: cookieHeader([auth]) };
  const answer = await send(gateway.url, { path: "/wp-login.php?log=ed&pwd=x", method: "POST", headers });
  const bare = await send(app.url, { path: "/wp-login.php?log=ed&pwd=x", method: "POST", headers });
  assert.match(bare.headers["set-cookie"].join(), /wordpress_logged_in_\w+=dan%7C/);

  const cookies = cookiesSetBy(answer);
  // Without the second cookie, WordPress's profile page names nobody.
  for (const sent of [cookies, cookies.filter(({ name }) => name !== auth.name)]) {
    const door = { path: "/wp-json/wp/v2/users", json: newAdministrator(), headers: { cookie: cookieHeader(sent) } };
    assert.notEqual(await whoIsAsked(gateway, await send(gateway.url, door)), "ed");
  }
});

test("a session from before the gateway carries on, and none outlives its sign-out", async () => {
  const nextCode = await gateway.enrol("wordpress", "eve");
  const page = await signIn("eve", { origin: app.url.replace("127.0.0.1", "localhost") });
  await page.goto(`${gateway.url}/wp-admin/profile.php`);
  await page.locator("#nickname").fill("Evie");
  await page.locator("#submit").click();
  await enterCode(page, nextCode());
  await page.getByText("Profile updated.").waitFor();
  assert.equal(meta("eve", "nickname"), "Evie");

  const headers = { cookie: cookieHeader(await page.context().cookies()) };
  await page.goto(await page.locator("#wp-admin-bar-logout a").getAttribute("href"));
  await page.getByText("You are now logged out.").waitFor();
  assert.equal((await send(gateway.url, { path: "/wp-admin/export.php?download=true", headers })).status, 403);
  await page.context().close();
});

test("someone who signs in by e-mail address is known, also after a new password", async () => {
  const nextCode = await gateway.enrol("wordpress", "lou");
  const page = await signIn("lou@example.com", { to: "/wp-admin/profile.php" });
  const password = changes(() => value("SELECT user_pass FROM wp_users WHERE user_login = 'lou'"));
  await page.getByRole("button", { name: "Set New Password" }).click();
  await page.waitForFunction(() => document.querySelector("#pass1").value);
  await page.locator("#submit").click();
  await enterCode(page, nextCode());
  await page.getByText("Profile updated.").waitFor();
  assert.ok(password());

  // As a browser sends them to the REST API, and without the step-up's own.
  const cookies = (await page.context().cookies(gateway.url)).filter(({ name }) => !name.includes("fresh"));
  const door = { path: "/wp-json/wp/v2/users", json: newAdministrator(), headers: { cookie: cookieHeader(cookies) } };
  assert.equal(await whoIsAsked(gateway, await send(gateway.url, door)), "lou");
  await page.context().close();
});

test("each door of the admin pages works on the bare site, and is held behind the gateway", async () => {
  await gateway.enrol("wordpress", "fay");
  const { door, nonce } = await sessionOf("fay");
  const id = idOf("sub");
  const column = (name, user = "sub") => changes(() => value(`SELECT ${name} FROM wp_users WHERE user_login = '${user}'`));
  const role = () => changes(() => meta("sub", "wp_capabilities"));

  const [byForm, byPathInfo, byAjax] = [newAdministrator(), newAdministrator(), newAdministrator()];
  const createNonce = nonce("create-user");
  await shut(door("/wp-admin/user-new.php", { form: newUserForm(byForm, createNonce) }), exists(byForm.username));
  await shut(door("//wp-admin/user-new.php/x", { multipart: newUserForm(byPathInfo, createNonce) }), exists(byPathInfo.username));
  const ajax = { ...newUserForm(byAjax, ""), action: "add-user", _ajax_nonce: nonce("add-user") };
  await shut(door("/wp-admin/admin-ajax.php", { form: ajax }), exists(byAjax.username));

  const bulk = `/wp-admin/users.php?users[]=${id}&_wpnonce=${nonce("bulk-users")}`;
  await shut(door(`${bulk}&changeit=1&new_role=author`), role());
  await shut(door(`${bulk}&action=promote&new_role=editor`), role());

  const edit = { action: "update", user_id: id, _wpnonce: nonce(`update-user_${id}`), nickname: "sub", email: "sub@example.com" };
  await shut(door("/wp-admin/user-edit.php", { form: { ...edit, role: "administrator" } }), role());
  await shut(door("/wp-admin/user-edit.php", { form: { ...edit, pass1: "new", pass2: "new" } }), column("user_pass"));
  await shut(door("/wp-admin/profile.php", { form: { ...edit, email: "other@example.com" } }), column("user_email"));

  const authorize = { action: "authorize_application_password", _wpnonce: nonce("authorize_application_password") };
  const approval = { ...authorize, approve: 1, app_name: "An app", app_id: "", success_url: "", reject_url: "" };
  await shut(door("/wp-admin/authorize-application.php", { form: approval }), changes(() => meta("fay", "_application_passwords")));

  const settings = { action: "update", option_page: "options", _wpnonce: nonce("options-options") };
  const openDoor = { ...settings, page_options: "default_role", default_role: "administrator" };
  await shut(door("/wp-admin/options.php", { form: openDoor }), () => option("default_role") === "administrator");

  await shut(door("/wp-admin/export.php?download=true"), ({ text }) => text.includes("<wp:author_email>"));
});

test("each way to install code works on the bare site, and is held behind the gateway", async () => {
  await gateway.enrol("wordpress", "gus");
  const { door, nonce } = await sessionOf("gus");
  const isActive = (name) => () => option("active_plugins").includes(name);

  const upload = { _wpnonce: nonce("plugin-upload"), pluginzip: pluginZip("uploaded") };
  const uploaded = join(app.content, "plugins/uploaded/uploaded.php");
  await shut(door("/wp-admin/update.php?action=upload-plugin", { multipart: upload }), () => existsSync(uploaded));

  const path = join(app.content, "plugins/sample.php");
  writeFileSync(path, "<?php // Plugin Name: sample");
  chmodSync(path, 0o666);
  const edit = { plugin: "sample.php", file: "sample.php", nonce: nonce("edit-plugin_sample.php") };
  for (const [script, action] of [["plugin-editor.php", "-1"], ["admin-ajax.php", "edit-theme-plugin-file"]]) {
    const form = { ...edit, action, newcontent: `<?php // Plugin Name: ${script}` };
    await shut(door(`/wp-admin/${script}`, { form }), changes(() => readFileSync(path, "utf8")));
  }

  const activation = `action=activate&plugin=sample.php&_wpnonce=${nonce("activate-plugin_sample.php")}`;
  await shut(door(`/wp-admin/plugins.php?${activation}`), isActive("sample"));
  await shut(door("/wp-json/wp/v2/plugins/uploaded/uploaded", { json: { status: "active" } }), isActive("uploaded"));
});

test("each door of the REST API works on the bare site, and is held behind the gateway", async () => {
  await gateway.enrol("wordpress", "hal");
  const { door } = await sessionOf("hal");
  const route = { rest_route: "/wp/v2/users" };
  const inQuery = (user) => new URLSearchParams(user);
  for (const spell of [
    (json) => door("/wp-json/wp/v2/users", { json }),
    (form) => door("/wp-json/WP/v2/Users//", { form }),
    (json) => door("/index.php/wp-json/wp/v2/users", { json }),
    (json) => door("/index/php/wp-json/wp/v2/users", { json }),
    (json) => door("/%77p-json/wp/v2/%75sers", { json }),
    (json) => door("/%77p-j/index.phpson/wp/v2/us/index.phpers%0a/../../../../../../index.php/index.php", { json }),
    (json) => door("/?rest_route=/wp/v2/users", { json }),
    (json) => door("/wp-json/wp/v2/users/me?rest.route=/wp/v2/users", { json }),
    (json) => door("/wp-admin/nothing?rest_route=/wp/v2/users", { json }),
    (user) => door("/", { form: { ...route, ...user } }),
    (user) => door("/wp-json/wp/v2/media", { multipart: { ...route, ...user } }),
    (user) => door("/?REST_ROUTE=/wp/v2/media", { multipart: { ...route, ...user } }),
    (user) => door(`/wp-json/wp/v2/users?_method=post&${inQuery(user)}`),
    (user) => door(`/wp-json/wp/v2/users?${inQuery(user)}`, { headers: { "x-http-method-override": "POST" } }),
  ]) {
    const user = newAdministrator();
    await shut(spell(user), exists(user.username));
  }

  const [id, me] = [idOf("sub"), "/wp-json/wp/v2/users/me"];
  const column = (name, user) => changes(() => value(`SELECT ${name} FROM wp_users WHERE user_login = '${user}'`));
  const roles = changes(() => meta("sub", "wp_capabilities"));
  await shut(door(`/wp-json/wp/v2/users/${id}`, { method: "PATCH", json: { roles: ["contributor"] } }), roles);
  await shut(door(`${me}/application-passwords`, { json: { name: "An app" } }), changes(() => meta("hal", "_application_passwords")));
  await shut(door("/wp-json/wp/v2/settings", { json: { email: "other@example.com" } }), changes(() => option("admin_email")));
  await shut(door(`${me}?email=second@example.com`, { json: { meta: {} } }), column("user_email", "hal"));
  await shut(door(me, { method: "PUT", body: Buffer.from("email=third@example.com") }), column("user_email", "hal"));
  await shut(door(me, { json: { meta: {}, roles: [] } }), changes(() => meta("hal", "wp_capabilities")));
  await shut(door(me, { json: { meta: {}, password: "a new password" } }), column("user_pass", "hal"));
});

test("a batch that adds a user is held, and a batch of posts is not", async () => {
  await gateway.enrol("wordpress", "ida");
  const { door } = await sessionOf("ida");
  const batch = (path, body) => door("/wp-json/batch/v1", { json: { requests: [{ path, body }] } });
  // Whether the bare site takes users in a batch depends on its version.
  const user = newAdministrator();
  assert.equal((await send(gateway.url, batch("/wp/v2/users", user))).status, 401);
  assert.equal(idOf(user.username), undefined);
  await send(gateway.url, batch("/wp/v2/posts", { title: "In a batch" }));
  assert.equal(value("SELECT COUNT(*) FROM wp_posts WHERE post_title = 'In a batch'"), "1");
});

test("XML-RPC works on the bare site, and is refused behind the gateway with or without a session", async () => {
  await gateway.enrol("wordpress", "ed");
  const call = (flag) => {
    const options = `<struct><member><name>users_can_register</name><value>${flag}</value></member></struct>`;
    const params = [1, "owner", "secret", options].map((each) => `<param><value>${each}</value></param>`).join("");
    return { body: new Blob([`<methodCall><methodName>wp.setOptions</methodName><params>${params}</params></methodCall>`], { type: "text/xml" }) };
  };
  const registration = () => changes(() => option("users_can_register"));
  await shut({ path: "/xmlrpc.php", ...call(1) }, registration(), [403]);
  await shut((await sessionOf("ed")).door("/xmlrpc.php/x", call(0)), registration(), [403]);
});

for (const [kind, structure] of [["pretty", "/%postname%/"], ["plain", ""]]) {
  test(`with ${kind} permalinks, writing a post, its preferences and 10 MB uploads meet no prompt`, async () => {
    app.setPermalinks(structure);
    await gateway.enrol("wordpress", "jon");
    const preferences = changes(() => meta("jon", "wp_persisted_preferences"));
    const file = (name) => {
      const path = join(tempFolder(), `${name}-${kind}.pdf`);
      writeFileSync(path, "%PDF-1.4\n".padEnd(10 << 20, "a=b&c=d\n"));
      return path;
    };
    const assertUploaded = async (name) => {
      await until("the upload", () => value(`SELECT 1 FROM wp_postmeta WHERE meta_value = '${name}-${kind}.pdf'`));
      assert.equal(statSync(join(app.content, `uploads/${name}-${kind}.pdf`)).size, 10 << 20);
    };

    const page = await signIn("jon", { to: "/wp-admin/post-new.php" });
    await page.getByRole("textbox", { name: "Add title" }).fill(`A ${kind} post`);
    await page.getByRole("button", { name: "Settings", exact: true }).click();
    await until("the preferences", preferences);
    await page.evaluate("wp.data.dispatch('core/block-editor').insertBlocks(wp.blocks.createBlock('core/file'))");
    await page.locator(".wp-block-file input[type=file]").setInputFiles(file("editor"));
    await assertUploaded("editor");
    await page.getByRole("button", { name: "Save draft" }).click();
    await until("the draft", () => value(`SELECT 1 FROM wp_posts WHERE post_title = 'A ${kind} post' AND post_status = 'draft'`));

    const beat = page.waitForResponse((answer) => answer.url().endsWith("admin-ajax.php") && /action=heartbeat/.test(answer.request().postData()));
    await page.evaluate("wp.heartbeat.connectNow()");
    assert.equal((await (await beat).json())["wp-auth-check"], true);

    page.on("dialog", (dialog) => dialog.accept());
    await page.goto(`${gateway.url}/wp-admin/media-new.php`);
    await page.locator(".moxie-shim input[type=file]").setInputFiles(file("library"));
    await assertUploaded("library");
    assert.deepEqual(page.stopped, []);
    await page.context().close();

    const user = newAdministrator();
    await shut((await sessionOf("jon")).door("/index.php?rest_route=/wp/v2/users", { json: user }), exists(user.username));
  });
}

test("the media library's uploader is not under the gateway's limit on bodies", async () => {
  const multipart = { "async-upload": new File([Buffer.alloc(65 << 20)], "large.pdf") };
  const { status, headers } = await send(gateway.url, { path: "/wp-admin/async-upload.php", multipart });
  assert.deepEqual([status, headers["x-redirect-by"]], [302, "WordPress"]);
});

test("no page asked for anything outside this machine", () => {
  assert.deepEqual(pages.outside, []);
});
