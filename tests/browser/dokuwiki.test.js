// The example policy in front of a real app that nobody changed.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { checkPage, enterCode, newPage, startGateway } from "./support.js";
import { startDokuWiki } from "./support/dokuwiki.js";

const EXAMPLE = readFileSync(new URL("../../policies/examples/dokuwiki.yaml", import.meta.url), "utf8");
const wiki = await startDokuWiki(["ada", "bea", "cyd", "dan", "eve", "fay", "gus"]);
const gateway = await startGateway((url) =>
  EXAMPLE.replace("http://localhost:8080", url)
    .replace("http://127.0.0.1:8081", wiki.url)
    .replace("step_up: false", "step_up: true"),
);

async function submitSignIn(user, { password = "secret", origin = gateway.url } = {}) {
  const page = await newPage();
  await page.goto(`${origin}/doku.php?id=start&do=login`);
  await page.locator("[name=u]").fill(user);
  await page.locator("[name=p]").fill(password);
  await page.locator("#dw__login").getByRole("button").click();
  return page;
}

async function signIn(user, options) {
  const page = await submitSignIn(user, options);
  await page.getByText("Logged in as").waitFor();
  return page;
}

/** Posts forms with the page's cookies and CSRF token, as a script that had stolen both would. */
async function poster(page) {
  const { origin } = new URL(page.url());
  await page.goto(`${origin}/doku.php?id=scratch&do=edit`);
  const sectok = await page.locator("#dw__editform [name=sectok]").inputValue();
  const own = (await page.context().cookies()).map(({ name, value }) => `${name}=${value}`);
  return (path, fields, { cookie = [], ...others } = {}, encoding = "form") => {
    const headers = { ...others, cookie: own.concat(cookie).join("; ") };
    return page.request.post(origin + path, { [encoding]: { sectok, ...fields }, headers, maxRedirects: 0 });
  };
}

function signsIn(answer) {
  return answer.headers.getSetCookie().some((line) => /^DW\w+=(?!deleted)/.test(line));
}

test("a save is held, verified and released, and makes exactly one revision", async () => {
  const nextCode = await gateway.enrol("wiki", "ada");
  const page = await signIn("ada");
  await page.goto(`${gateway.url}/doku.php?id=notes&do=edit`);
  await page.locator("#wiki__text").fill("Grüße & 100% of the text");
  await page.locator("#edbtn__preview").click();
  await page.locator(".preview").getByText("Grüße").waitFor();
  await page.locator("#edbtn__save").click();
  await page.getByText("Make a change to the wiki").waitFor();
  assert.deepEqual(wiki.authors("notes"), []);

  await enterCode(page, nextCode());
  await page.waitForURL("**/doku.php?id=notes");
  await page.locator(".page").getByText("Grüße & 100% of the text").waitFor();
  assert.equal(wiki.read("pages/notes.txt"), "Grüße & 100% of the text");

  const post = await poster(page);
  const forged = await post("/doku.php", { id: "notes", do: "save", wikitext: "forged", sectok: "wrong" });
  assert.match(await forged.text(), /Security Token did not match/);
  assert.deepEqual(wiki.authors("notes"), ["ada"]);
});

test("each spelling that saves on the bare wiki is held or refused behind the gateway", async () => {
  await gateway.enrol("wiki", "bea");
  const [bare, guarded] = [await poster(await signIn("bea", { origin: wiki.url })), await poster(await signIn("bea"))];
  const spellings = [
    ["/doku.php?do=save", {}],
    ["/doku.php?do=show", { do: "save" }],
    ["/doku.php", { "do[save]": "show" }],
    ["/doku.php", { do: "S-a.v0e!" }],
    ["/doku.php", { " do": "save" }],
    ["/doku.php?%64o=save", {}],
    ["/doku.php", { do: "show" }, { "X-DokuWiki-Do": "SAVE" }],
    ["/doku.php", {}, { X_DokuWiki_Do: "save" }],
    ["/doku.php", {}, { cookie: "do=save" }],
    ["/doku.php", { do: "save" }, {}, "multipart"],
    ["/doku.php/more", { do: "save" }],
    ["/", { do: "save" }],
    ["/no/such/path", { do: "save" }],
  ];
  for (const [place, [path, fields, ...rest]] of spellings.entries()) {
    const [id, label] = [`page${place}`, JSON.stringify(spellings[place])];
    const save = (post) => post(path, { id, wikitext: "text", ...fields }, ...rest);
    assert.ok([400, 401].includes((await save(guarded)).status()), label);
    assert.deepEqual(wiki.authors(id), [], label);
    await save(bare);
    assert.deepEqual(wiki.authors(id), ["bea"], label);
  }
});

test("uploads, deletions and the remote API are held, and reading is not", async () => {
  const nextCode = await gateway.enrol("wiki", "cyd");
  const page = await signIn("cyd");
  const post = await poster(page);
  const file = { name: "file.pdf", mimeType: "application/pdf", buffer: Buffer.from("%PDF-1.4 sample") };
  for (const request of [
    ["/lib/exe/ajax.php", { call: "mediaupload", qqfile: file }, {}, "multipart"],
    ["/lib/exe/ajax.php", { call: "mediadetails", delete: "file.pdf" }],
    ["/lib/exe/mediamanager.php", { upload: file }, {}, "multipart"],
    ["/doku.php", { do: "media", mediado: "restore" }],
    ["/lib/exe/xmlrpc.php", {}],
    ["/lib/exe/xmlrpc.php/more", {}],
  ]) {
    assert.equal((await post(...request)).status(), 401, request[0]);
  }
  for (const path of ["/", "/doku.php?do=search&q=save", "/doku.php?do=recent", "/lib/exe/ajax.php?call=qsearch&q=a"]) {
    assert.equal((await fetch(gateway.url + path)).status, 200, path);
  }

  // The media manager sends a file as a bare body.
  const sectok = await page.locator("#dw__editform [name=sectok]").inputValue();
  const url = `${gateway.url}/lib/exe/ajax.php?call=mediaupload&qqfile=file.pdf&sectok=${sectok}`;
  const { hold } = await (await page.request.post(url, { data: file.buffer })).json();
  assert.equal(wiki.read("media/file.pdf"), "");
  await page.request.post(`${gateway.url}/.stepgate/holds/${hold.id}/totp`, { data: { code: nextCode() } });
  await page.request.post(url, { headers: { "Stepgate-Hold": hold.id } });
  assert.equal(wiki.read("media/file.pdf"), "%PDF-1.4 sample");
});

test("each other way to sign in to the bare wiki is refused behind the gateway", async () => {
  const basic = { authorization: `Basic ${btoa("dan:secret")}` };
  const form = (text, headers) => ({ method: "POST", body: new URLSearchParams(text), headers });
  for (const [path, init] of [
    ["/doku.php?u=dan&p=secret"],
    ["/feed.php?u=dan&p=secret"],
    ["/doku.php", { headers: basic }],
    ["/doku.php", form("do=login", basic)],
    ["/doku.php", form("do=show&u=dan&p=secret")],
    ["/doku.php", form("do=login&u=dan!&p=secret")],
    ["/doku.php", form("do=login&idx=a&u=dan&p=secret")],
    ["/doku.php", form("do=login&u=dan&p=secret", { "X-DokuWiki-Do": "show" })],
    ["/", form("do=login&u=dan&p=secret")],
  ]) {
    const label = `${path} ${init?.body ?? ""}`;
    const send = (origin) => fetch(origin + path, { redirect: "manual", ...init });
    assert.ok(signsIn(await send(wiki.url)), label);
    const answer = await send(gateway.url);
    assert.deepEqual([answer.status, signsIn(answer)], [403, false], label);
  }
});

test("a session cannot act as another user, nor outlive its sign-out", async () => {
  await gateway.enrol("wiki", "eve");
  const page = await signIn("eve");
  const post = await poster(page);
  const save = { id: "taken", do: "save", wikitext: "text" };
  assert.equal((await post("/doku.php", { ...save, u: "dan", p: "secret" })).status(), 403);
  assert.equal((await post("/doku.php", save)).status(), 401);

  await page.getByRole("link", { name: "Log Out" }).click();
  await page.locator("#dw__login").waitFor();
  assert.equal((await post("/doku.php", save)).status(), 403);
  assert.deepEqual(wiki.authors("taken"), []);
});

test("a sign-in on a new device is withheld until the person is verified", async () => {
  const nextCode = await gateway.enrol("wiki", "fay");
  await signIn("fay");
  await (await submitSignIn("fay", { password: "wrong" })).getByText("username or password was wrong").waitFor();

  const page = await submitSignIn("fay");
  await page.waitForURL("**/.stepgate/holds/*");
  await checkPage(page, "sign-in");
  const early = await page.request.get(`${gateway.url}/doku.php?id=start`);
  assert.match(await early.text(), /Log In/);
  assert.doesNotMatch(await early.text(), /Logged in as/);

  await enterCode(page, nextCode());
  await page.getByText("Logged in as").waitFor();
});

test("a new device gets no session from a sign-in that the wiki answers with a page or an error", async () => {
  await gateway.enrol("wiki", "gus");
  await signIn("gus");
  for (const fields of ["do[]=login", "DO=login", "DO=login&id=favicon.ico"]) {
    const body = new URLSearchParams(`u=gus&p=secret&${fields}`);
    const send = (origin) => fetch(`${origin}/doku.php`, { method: "POST", body, redirect: "manual" });
    assert.deepEqual([signsIn(await send(wiki.url)), signsIn(await send(gateway.url))], [true, false], fields);
  }
});
