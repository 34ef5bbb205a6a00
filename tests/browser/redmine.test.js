// The example policy in front of Debian's Redmine. What happened is read from Redmine's database.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { enterCode, newPage, startGateway, totp } from "./support.js";
import { PASSWORD, startRedmine } from "./support/redmine.js";

const EXAMPLE = readFileSync(new URL("../../policies/examples/redmine.yaml", import.meta.url), "utf8");
// One more route. Enforced, it would refuse two values for `tab`.
const SHADOWED = "  - { action: trial, match: GET /my/page, fields: { tab: { type: text } }, at_least: high, mode: shadow }\n";

const redmine = await startRedmine({
  administrators: "ada bea cyd dan eve fay gus hal ivy jon kim lou max ned robot".split(" "),
  developers: "dev pat quin rae sam tom uma".split(" "),
  projects: ["shop"],
});
const gateway = await guard();

/** A gateway with the example policy, after `edit`. */
function guard(edit = (policy) => policy, upstream = redmine.url) {
  return startGateway((url) => edit(EXAMPLE).replace(/http:\/\/\w+\.localhost:8080/, url).replace("http://127.0.0.1:8081", upstream));
}

const enrol = (user, at = gateway) => at.enrol("redmine", user);
const idOf = (user) => redmine.column(`SELECT id FROM users WHERE login = '${user}'`)[0];
const keyOf = (user) => redmine.column(`SELECT value FROM tokens WHERE action = 'api' AND user_id = ${idOf(user)}`)[0];
const addressesOf = (user) => redmine.column(`SELECT address FROM email_addresses WHERE user_id = ${idOf(user)} ORDER BY id`);
const isAdministrator = (user) => redmine.column(`SELECT id FROM users WHERE admin AND login = '${user}'`).length > 0;
const exists = (project) => redmine.column(`SELECT id FROM projects WHERE identifier = '${project}'`).length > 0;
const basic = (name, password = PASSWORD) => ({ authorization: `Basic ${btoa(`${name}:${password}`)}` });
const keyHeader = (user) => ({ "X-Redmine-API-Key": keyOf(user) });

let projects = 0;
async function newProject() {
  const name = `p${++projects}`;
  const headers = { ...basic("robot"), "content-type": "application/json" };
  const body = JSON.stringify({ project: { name, identifier: name } });
  await fetch(`${redmine.url}/projects.json`, { method: "POST", headers, body });
  assert.ok(exists(name));
  return name;
}

async function submitSignIn(page, user, { password = PASSWORD, stay = false } = {}) {
  await page.locator("#username").fill(user);
  await page.locator("#password").fill(password);
  if (stay) await page.locator("#autologin").check();
  await page.locator("#login-submit").click();
}

function signedInAs(page, user) {
  return page.locator("#loggedas").getByText(user, { exact: true }).waitFor();
}

async function signIn(user, { base = gateway.url, page, ...options } = {}) {
  page ??= await newPage();
  await page.goto(`${base}/login`);
  await submitSignIn(page, user, options);
  await signedInAs(page, user);
  return page;
}

async function signOut(page) {
  await page.locator("#account .logout").click();
  await page.locator("#account .login").waitFor();
}

/** Signs in, then sends requests with the cookies and the CSRF token, as a script that had stolen both would. */
async function sender(user, origin) {
  const { request: jar } = await newPage();
  const tokenIn = async (answer) => (await answer.text()).match(/name="csrf-token" content="([^"]+)"/)[1];
  const form = { username: user, password: PASSWORD, authenticity_token: await tokenIn(await jar.get(`${origin}/login`)) };
  const token = await tokenIn(await jar.post(`${origin}/login`, { form }));
  return (request, { headers, ...options } = {}) => {
    const [method, path] = request.split(" ");
    return jar.fetch(origin + path, { method, headers: { "X-CSRF-Token": token, ...headers }, maxRedirects: 0, ...options });
  };
}

/** Sends requests with no cookie, as an API client does. */
function client(origin) {
  return (request, { headers, data } = {}) => {
    const [method, path] = request.split(" ");
    const json = typeof data === "object" && { "content-type": "application/json" };
    return fetch(origin + path, { method, headers: { ...json, ...headers }, body: json ? JSON.stringify(data) : data });
  };
}

async function holdOf(id, at = gateway) {
  assert.ok(id, "the request was not held");
  return at.admin("GET", `/v1/holds/${id}`);
}

/** Deletes a new project as a person does, and checks that `user` is the one who is asked. */
async function deleteProject(page, user, nextCode, { at = gateway, base = at.url } = {}) {
  const project = await newProject();
  await page.goto(`${base}/admin/projects?name=${project}`);
  await page.locator(`a[data-method=delete][href$="/${project}"]`).click();
  await page.getByText(`Delete the project ${project}`).waitFor();
  assert.equal((await holdOf(page.url().split("/").at(-1), at)).user, user);

  await enterCode(page, nextCode());
  await page.locator("#confirm").fill(project);
  assert.ok(exists(project));
  await page.locator("#content [type=submit]").click();
  await page.waitForURL("**/admin/projects");
  assert.ok(!exists(project));
}

/** Who is asked for a step-up by a Playwright request's answer; nobody, if it was refused. */
async function askedBy(answer, at = gateway) {
  return [400, 403].includes(answer.status()) ? null : (await holdOf(answer.headers()["stepgate-hold"], at)).user;
}

async function whoIsAsked(page, at = gateway) {
  return askedBy(await page.request.get(`${at.url}/my/api_key`, { maxRedirects: 0 }), at);
}

async function saveWikiPage(page, title, text, base = gateway.url) {
  await page.goto(`${base}/projects/shop/wiki/${title}/edit`);
  await page.locator("#content_text").fill(text);
  await page.locator("#wiki_form [name=commit]").click();
  await page.locator(".wiki-page").waitFor();
  const saved = `SELECT login, LENGTH(text) FROM wiki_contents JOIN wiki_pages ON wiki_pages.id = page_id
    JOIN users ON users.id = author_id WHERE title = '${title}'`;
  return redmine.query(saved);
}

test("a project is deleted after one step-up", async () => {
  await deleteProject(await signIn("ada"), "ada", await enrol("ada"));
});

test("daily work meets no prompt, and a 70 KB wiki page leaves the session known", async () => {
  await enrol("pat");
  const page = await signIn("pat");
  await page.goto(`${gateway.url}/projects/shop/issues/new`);
  await page.locator("#issue_subject").fill("The till is slow");
  await page.locator("input[type=file]").setInputFiles({ name: "trace.bin", mimeType: "text/plain", buffer: Buffer.alloc(300_000, "x") });
  await page.waitForFunction(() => document.querySelector("#attachments_1 input.token")?.value);
  await page.locator("#issue-form [name=commit]").click();
  await page.locator("#flash_notice").waitFor();
  const filed = "SELECT subject, filesize FROM issues JOIN attachments ON container_id = issues.id";
  assert.deepEqual(redmine.query(`${filed} WHERE issues.author_id = ${idOf("pat")}`), [["The till is slow", "300000"]]);

  for (const path of ["/my/page", "/my/account", `/users/${idOf("pat")}`, "/search?q=till", "/issues.csv"]) {
    assert.equal((await page.request.get(gateway.url + path, { maxRedirects: 0 })).status(), 200, path);
  }
  assert.equal((await client(gateway.url)("GET /issues.json", { headers: keyHeader("pat") })).status, 200);
  assert.deepEqual(await saveWikiPage(page, "Long", "0123456789".repeat(7000)), [["pat", "70000"]]);
  assert.equal((await gateway.admin("GET", "/v1/holds?user=pat")).total, 0);
  assert.equal(await whoIsAsked(page), "pat");
});

test("a would-be refusal in shadow mode leaves the session known", async () => {
  const trying = await guard((policy) => policy + SHADOWED);
  await enrol("quin", trying);
  const send = await sender("quin", trying.url);
  for (const query of ["tab=a&tab=b", `key=${keyOf("ada")}`, "key=unknown"]) {
    assert.match((await send(`GET /my/page?${query}`)).headers()["set-cookie"], /^Redmine=/m, query);
    assert.equal(await askedBy(await send("GET /my/api_key"), trying), "quin", query);
  }
});

test("with no `whoami` to ask, the session is still followed through a 70 KB page and a would-be refusal", async () => {
  const following = await guard((policy) => policy.replace(/^ {2}whoami:.*\n|^ {4}callback:.*\n/gm, "") + SHADOWED);
  await enrol("quin", following);
  const page = await signIn("quin", { base: following.url });
  assert.deepEqual(await saveWikiPage(page, "Longer", "0123456789".repeat(7000), following.url), [["quin", "70000"]]);
  assert.equal(await whoIsAsked(page, following), "quin");

  const refusable = await page.request.get(`${following.url}/my/page?tab=a&tab=b`);
  assert.match(refusable.headers()["set-cookie"], /^Redmine=/m);
  assert.equal(await whoIsAsked(page, following), "quin");
});

test("a developer's cookie beside an administrator's key or password is refused", async () => {
  await Promise.all([enrol("dev"), enrol("bea")]);
  const [bare, guarded] = [await sender("dev", redmine.url), await sender("dev", gateway.url)];
  const key = keyOf("bea");
  for (const [ending, options] of [
    [".json", { headers: { "X-Redmine-API-Key": key } }],
    [".json", { headers: { X_Redmine_API_Key: key } }],
    [`.json?key=${key}`],
    [`.json?%6Bey=${key}`],
    [`.json?key=${key}`, { headers: keyHeader("dev") }],
    [`.json?key=${keyOf("dev")}&key=${key}`],
    [".json", { form: { key } }],
    [".json", { multipart: { key } }],
    [".json", { data: { key } }],
    [".xml", { data: `<key>${key}</key>`, headers: { "content-type": "application/xml" } }],
    [".json", { headers: basic("bea") }],
    [".json", { headers: basic(key, "anything") }],
  ]) {
    const project = await newProject();
    const [request, label] = [`DELETE /projects/${project}${ending}`, JSON.stringify([ending, options])];
    const status = (await guarded(request, options)).status();
    assert.ok([400, 403, 415].includes(status), `${status} for ${label}`);
    assert.ok(exists(project), label);
    await bare(request, options);
    assert.ok(!exists(project), label);
  }
});

test("an administrator's key in the body is refused on a route that reads no field", async () => {
  await enrol("dev");
  const [bare, guarded] = [await sender("dev", redmine.url), await sender("dev", gateway.url)];
  const key = keyOf("bea");
  for (const options of [{ form: { key } }, { data: { key } }, { data: `<key>${key}</key>`, headers: { "content-type": "text/xml" } }]) {
    const [request, label] = [`PUT /users/${idOf("uma")}.json?user[admin]=1`, JSON.stringify(options)];
    const status = (await guarded(request, options)).status();
    assert.ok([400, 403, 415].includes(status), `${status} for ${label}`);
    assert.ok(!isAdministrator("uma"), label);
    await bare(request, options);
    assert.ok(isAdministrator("uma"), label);
    redmine.query("UPDATE users SET admin = 0 WHERE login = 'uma'");
  }
});

test("a key alone is held as its owner, whose code releases it", async () => {
  const send = client(gateway.url);
  for (const [user, query, headers] of [["cyd", "", keyHeader("cyd")], ["dan", `?key=${keyOf("dan")}`], ["eve", "", basic("eve")]]) {
    const [nextCode, project] = [await enrol(user), await newProject()];
    const request = `DELETE /projects/${project}.json${query}`;
    const { hold } = await (await send(request, { headers })).json();
    assert.equal((await holdOf(hold?.id)).user, user);
    assert.equal(hold.description, `Delete the project ${project}`);

    const verify = `POST /.stepgate/holds/${hold.id}/totp`;
    assert.equal((await send(verify, { headers: keyHeader("dev"), data: { code: "000000" } })).status, 404);
    assert.equal((await send(verify + query, { headers, data: { code: nextCode() } })).status, 200);
    assert.ok(exists(project));
    assert.equal((await send(request, { headers: { ...headers, "Stepgate-Hold": hold.id } })).status, 204);
    assert.ok(!exists(project));
  }
});

test("the rule in the policy's comment lets one user's key through, and nothing else", async () => {
  const [, rules] = EXAMPLE.match(/# +(rules: .*)/);
  const lenient = await guard((policy) => policy.replace("at_least: high", rules));
  await Promise.all([enrol("robot", lenient), enrol("ada", lenient)]);
  const project = await newProject();
  const remove = async (headers) => (await client(lenient.url)(`DELETE /projects/${project}.json`, { headers })).status;
  const withCookie = await sender("robot", lenient.url);
  assert.equal((await withCookie(`DELETE /projects/${project}?confirm=${project}`)).status(), 401);
  assert.equal(await remove(keyHeader("ada")), 401);
  assert.equal(await remove({ "X-Redmine-API-Key": "0".repeat(40) }), 403);
  assert.equal(await remove({ ...keyHeader("robot"), "X-Redmine-Switch-User": "ada" }), 403);
  assert.ok(exists(project));
  assert.equal(await remove(keyHeader("robot")), 204);
  assert.ok(!exists(project));
});

/** Each door is a request that has its effect on the bare Redmine, and is held without it behind the gateway. */
async function checkDoors(user, doors) {
  await enrol(user);
  const ways = async (base) => ({ cookie: await sender(user, base), api: client(base) });
  const [bare, guarded] = [await ways(redmine.url), await ways(gateway.url)];
  for (const door of doors) {
    const { by, request, hadEffect, ...options } = await door();
    const label = `${request} ${JSON.stringify(options)}`;
    const held = await (await guarded[by](request, options)).text();
    assert.match(held, /"hold":/, `${label}: ${held}`);
    assert.ok(!hadEffect(held), label);
    assert.ok(hadEffect(await (await bare[by](request, options)).text()), label);
  }
}

test("each way to delete a project is held", async () => {
  const headers = keyHeader("fay");
  const door = (by, request, options = {}) => async () => {
    const project = await newProject();
    return { by, request: request.replaceAll("NAME", project), ...options, hadEffect: () => !exists(project) };
  };
  await checkDoors("fay", [
    door("cookie", "DELETE /projects/NAME?confirm=NAME"),
    door("cookie", "POST /projects/NAME?confirm=NAME", { form: { _method: "dElEtE" } }),
    door("cookie", "POST /projects/NAME?confirm=NAME", { multipart: { _method: "delete" } }),
    door("cookie", "POST /projects//NAME/?confirm=NAME", { headers: { "X-HTTP-Method-Override": "DELETE" } }),
    door("api", "DELETE /projects/NAME.xml", { headers }),
    door("api", "DELETE /projects/NAME?format=json", { headers: basic(keyOf("fay"), "anything") }),
  ]);
});

test("each way to make an administrator is held", async () => {
  const headers = keyHeader("gus");
  const person = (login) => ({ login, firstname: "New", lastname: "Sample", mail: `${login}@example.com`, password: PASSWORD, admin: "1" });
  const form = (login) => Object.fromEntries(Object.entries(person(login)).map(([name, value]) => [`user[${name}]`, value]));
  const door = (login, by, request, options) => () => ({ by, request, ...options, hadEffect: () => isAdministrator(login) });
  const upload = (type) => () => {
    const count = () => redmine.column("SELECT id FROM imports WHERE type = 'UserImport'").length;
    const [before, file] = [count(), { name: "users.csv", mimeType: "text/csv", buffer: Buffer.from("login\nx\n") }];
    return { by: "cookie", request: "POST /imports", multipart: { type, file }, hadEffect: () => count() > before };
  };
  await checkDoors("gus", [
    door("new1", "cookie", "POST /users", { form: { ...form("new1"), "user[password_confirmation]": PASSWORD } }),
    door("new2", "api", "POST /users.json", { headers, data: { user: person("new2") } }),
    door("rae", "cookie", `POST /users/${idOf("rae")}`, { form: { _method: "patch", "user[admin]": "1" } }),
    door("sam", "api", `PUT /users/${idOf("sam")}.json`, { headers, data: { user: { admin: true } } }),
    upload("UserImport"),
    upload("Object::UserImport"),
  ]);
});

test("each way to change an address is held", async () => {
  const [headers, id] = [keyHeader("hal"), idOf("hal")];
  const door = (address, by, request, options) => () => ({ by, request, ...options, hadEffect: () => addressesOf("hal").includes(address) });
  const xml = { headers: { ...headers, "content-type": "application/xml" }, data: "<user><mail>c@example.net</mail></user>" };
  await checkDoors("hal", [
    door("a@example.net", "cookie", "POST /my/account", { form: { _method: "put", "user[mail]": "a@example.net" } }),
    door("b@example.net", "api", "PUT /my/account.json", { headers, data: { user: { mail: "b@example.net" } } }),
    door("c@example.net", "api", "PUT /my/account.xml", xml),
    door("d@example.net", "api", `PATCH /users/${id}.json`, { headers, data: { user: { mail: "d@example.net" } } }),
    door("e@example.net", "cookie", `POST /users/${id}/email_addresses`, { form: { "email_address[address]": "e@example.net" } }),
  ]);
});

test("each way to see an API key is held", async () => {
  const door = (owner, by, request, headers) => () => ({ by, request, headers, hadEffect: (text) => text.includes(keyOf(owner)) });
  await checkDoors("ivy", [
    door("ivy", "cookie", "GET /my/api_key"),
    door("ivy", "cookie", "GET /my/api_key.js", { "X-Requested-With": "XMLHttpRequest" }),
    door("ivy", "api", "GET /my/account.json", basic("ivy")),
    door("ivy", "api", "GET /my/account.%78ml/", basic("ivy")),
    door("ivy", "api", "GET /my/account?format=json", basic("ivy")),
    door("ivy", "api", "GET /users/current.json", basic("ivy")),
    door("ada", "api", `GET /users/${idOf("ada")}.xml`, keyHeader("ivy")),
  ]);
  const negotiated = await client(gateway.url)("GET /my/account", { headers: { ...basic("ivy"), accept: "application/json" } });
  assert.ok(!(await negotiated.text()).includes(keyOf("ivy")));
});

test("the API key is shown after a step-up in a dialog, which also covers a new address", async () => {
  const [nextCode, page] = [await enrol("tom"), await signIn("tom")];
  await page.goto(`${gateway.url}/my/account`);
  await page.locator("#sidebar").getByRole("link", { name: "Show" }).click();
  const dialog = page.frameLocator("dialog iframe");
  await dialog.getByText("Show or reset your API key").waitFor();
  assert.equal(await page.locator("#api-access-key").textContent(), "");
  await enterCode(dialog, nextCode());
  await page.getByText(keyOf("tom")).waitFor();

  await page.locator("#user_mail").fill("tom@example.org");
  await page.locator("#my_account_form [name=commit]:visible").click();
  await page.locator("#flash_notice").waitFor();
  assert.deepEqual(addressesOf("tom"), ["tom@example.org"]);
});

test("a file of users is imported after one step-up", async () => {
  const [nextCode, page] = [await enrol("jon"), await signIn("jon")];
  const rows = `login,firstname,lastname,mail,password,admin\nfiled,Filed,Sample,filed@example.com,${PASSWORD},1\n`;
  await page.goto(`${gateway.url}/users/imports/new`);
  await page.locator("#file").setInputFiles({ name: "users.csv", mimeType: "text/csv", buffer: Buffer.from(rows) });
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("Import users from a file").waitFor();
  assert.deepEqual(redmine.column(`SELECT id FROM imports WHERE user_id = ${idOf("jon")}`), []);

  await enterCode(page, nextCode());
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByRole("button", { name: "Import" }).click();
  await page.getByText("1 items have been imported").waitFor();
  assert.ok(isAdministrator("filed"));
});

test("after a browser restart, someone who stayed logged in is known", async () => {
  const nextCode = await enrol("kim");
  const cookies = await (await signIn("kim", { stay: true })).context().cookies();
  const lasting = cookies.filter(({ expires }) => expires > 0);
  assert.deepEqual(lasting.map(({ name }) => name).filter((name) => !name.startsWith("stepgate")), ["autologin"]);
  const restart = () => newPage({ storageState: { cookies: lasting, origins: [] } });
  assert.equal(await whoIsAsked(await restart()), "kim");
  await deleteProject(await restart(), "kim", nextCode);

  // Once the developer's session has lapsed, Redmine falls back on the other cookie.
  await enrol("dev");
  const mixed = await signIn("dev");
  await mixed.context().addCookies(lasting.filter(({ name }) => name === "autologin"));
  redmine.query(`DELETE FROM tokens WHERE action = 'session' AND user_id = ${idOf("dev")}`);
  assert.equal(await whoIsAsked(mixed), null);
  assert.match(await (await mixed.request.get(`${gateway.url}/my/page`)).text(), /id="loggedas">[^<]*<a[^>]*>kim</);
  assert.notEqual(await whoIsAsked(mixed), "dev");
});

test("two users in turn in one browser are each asked for their own code", async () => {
  const page = await signIn("lou", { stay: true });
  await deleteProject(page, "lou", await enrol("lou"));
  await signOut(page);
  assert.equal(await whoIsAsked(page), null);
  await deleteProject(await signIn("max", { page }), "max", await enrol("max"));
});

test("a mistyped name, then the right one, signs in the right one", async () => {
  await Promise.all([enrol("pat"), enrol("quin")]);
  const page = await newPage();
  await page.goto(`${gateway.url}/login`);
  await submitSignIn(page, "pat", { password: "not pat's" });
  await page.getByText("Invalid user or password").waitFor();
  assert.equal(await whoIsAsked(page), null);
  await submitSignIn(page, "Quin");
  await signedInAs(page, "quin");
  assert.equal(await whoIsAsked(page), "quin");
});

test("a session from before the gateway carries on", async () => {
  // Cookies do not tell ports apart.
  const page = await signIn("ned", { base: redmine.url.replace("127.0.0.1", "localhost") });
  await deleteProject(page, "ned", await enrol("ned"));
});

test("a sign-in through Redmine's own two-factor page is known, and so is a new password's session", async () => {
  const secret = "A".repeat(16) + "B".repeat(16);
  redmine.query(`UPDATE users SET twofa_scheme = 'totp', twofa_totp_key = '${secret}' WHERE login = 'uma'`);
  await enrol("uma");
  const page = await newPage();
  await page.goto(`${gateway.url}/login`);
  await submitSignIn(page, "uma", { stay: true });
  await page.locator("#twofa_code").fill(totp(secret));
  await page.locator("#login-submit").click();
  await signedInAs(page, "uma");
  assert.equal(await whoIsAsked(page), "uma");

  await page.goto(`${gateway.url}/my/password`);
  await page.locator("#password").fill(PASSWORD);
  await page.locator("#new_password").fill("another horse");
  await page.locator("#new_password_confirmation").fill("another horse");
  await page.getByRole("button", { name: "Apply" }).click();
  await page.getByText("Password was successfully updated").waitFor();
  assert.equal(await whoIsAsked(page), "uma");
});

test("a password that only reaches Redmine's two-factor page does not claim the session beside it", async () => {
  redmine.query(`UPDATE users SET twofa_scheme = 'totp', twofa_totp_key = '${"C".repeat(32)}' WHERE login = 'rae'`);
  await Promise.all([enrol("rae"), enrol("bea")]);
  const [bare, guarded] = [await sender("bea", redmine.url), await sender("bea", gateway.url)];
  const form = { username: "rae", password: PASSWORD };
  assert.match((await bare("POST /login", { form })).headers().location, /twofa\/confirm$/);
  assert.ok((await (await bare("GET /my/api_key")).text()).includes(keyOf("bea")));

  await guarded("POST /login", { form });
  assert.notEqual(await askedBy(await guarded("GET /my/api_key")), "rae");
});

test("registering in a signed-in browser makes the session the new user's", async () => {
  await Promise.all([enrol("pat"), enrol("vic")]);
  const page = await signIn("pat");
  const user = { login: "vic", firstname: "Vic", lastname: "Sample", mail: "vic@example.com" };
  await page.goto(`${gateway.url}/account/register`);
  for (const [name, value] of Object.entries({ ...user, password: PASSWORD, password_confirmation: PASSWORD })) {
    await page.locator(`#user_${name}`).fill(value);
  }
  await page.getByRole("button", { name: "Submit" }).click();
  await signedInAs(page, "vic");
  assert.equal(await whoIsAsked(page), "vic");
});

test("under /redmine, where the cookie has that path, a user enrols and deletes a project", async () => {
  const underPath = (policy) => policy.replace("localhost:8080", "$&/redmine").replace(/((?:GET|POST|PUT|DELETE|path:) )\//g, "$1/redmine/");
  const at = await guard(underPath, await redmine.serveUnder("/redmine"));
  const base = `${at.url}/redmine`;
  const { code } = await at.admin("POST", "/v1/apps/redmine/users/ada/invite", {});
  const page = await signIn("ada", { base });
  assert.equal((await page.context().cookies()).find(({ name }) => name === "Redmine").path, "/redmine");

  await page.goto(`${base}/.stepgate/account`);
  await page.getByLabel("Code from your invitation").fill(code);
  await page.getByLabel("Code from your invitation").press("Enter");
  await page.getByRole("button", { name: "Add an authenticator app" }).click();
  const secret = (await page.locator("#totp-secret").innerText()).replaceAll(" ", "");
  await enterCode(page, totp(secret));
  await page.getByText("An authenticator app was added").waitFor();
  await deleteProject(page, "ada", () => totp(secret, Math.floor(Date.now() / 30_000) + 1), { at, base });
});
