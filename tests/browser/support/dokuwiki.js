// Debian's DokuWiki as installed, with its configuration and data in a folder of the test's own.

import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import { freePort, onPath, start, tempFolder } from "./processes.js";

const ROOT = "/usr/share/dokuwiki";
const DATA = "pages attic media media_attic meta media_meta cache index locks tmp log".split(" ");

/** Every user's password is `secret`. Anyone can read, and only users can write. */
export async function startDokuWiki(users) {
  if (!existsSync(join(ROOT, "doku.php"))) throw new Error("DokuWiki is not installed; tests/run installs it");
  const [php, conf, data] = [onPath("php"), tempFolder(), tempFolder()];
  DATA.forEach((name) => mkdirSync(join(data, name)));
  const hash = execFileSync(php, ["-r", "echo password_hash('secret', PASSWORD_BCRYPT, ['cost' => 4]);"]);
  const settings = { savedir: data, useacl: 1, dnslookups: 0, updatecheck: 0, remote: 1, remoteuser: "@user" };
  const files = {
    "prepend.php": `<?php define('DOKU_CONF', '${conf}/');`,
    "local.php": `<?php $conf = array_merge($conf, json_decode('${JSON.stringify(settings)}', true));`,
    "acl.auth.php": "*\t@ALL\t1\n*\t@user\t16\n",
    "users.auth.php": users.map((user) => `${user}:${hash}:${user}:${user}@example.com:user\n`).join(""),
  };
  Object.entries(files).forEach(([name, text]) => writeFileSync(join(conf, name), text));

  const port = await freePort();
  const ini = [`auto_prepend_file=${conf}/prepend.php`, `session.save_path=${data}/tmp`, "display_errors=0"];
  // As with no php.ini, so that the policy is tested against cookies that count as parameters.
  ini.push("request_order=GPC");
  await start(php, [...ini.flatMap((line) => ["-d", line]), "-S", `127.0.0.1:${port}`, "-t", ROOT]).listening(port);
  const read = (path) => (existsSync(join(data, path)) ? readFileSync(join(data, path), "utf8") : "");
  return {
    url: `http://127.0.0.1:${port}`,
    read,
    /** The author of each revision of a page. */
    authors: (page) => read(`meta/${page}.changes`).split("\n").filter(Boolean).map((line) => line.split("\t")[4]),
  };
}
