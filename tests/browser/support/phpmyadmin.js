// Debian's phpMyAdmin as installed, with its configuration and database the test's own.

import { randomBytes } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import { startMariaDb } from "./mariadb.js";
import { servePhp, sharedFolder } from "./php.js";

const ROOT = "/usr/share/phpmyadmin";

/** Every user's password is `secret`, and each may do anything. `query` runs in the empty database `shop`. */
export async function startPhpMyAdmin(users) {
  if (!existsSync(join(ROOT, "index.php"))) throw new Error("phpMyAdmin is not installed; tests/run installs it");
  const database = await startMariaDb();
  const grants = users.map((user) => `GRANT ALL ON *.* TO ${user} IDENTIFIED BY 'secret' WITH GRANT OPTION;`);
  database.query(`CREATE DATABASE shop; ${grants.join(" ")}`);

  const folder = sharedFolder();
  const settings = {
    blowfish_secret: randomBytes(16).toString("hex"),
    Servers: { 1: { auth_type: "cookie", host: "127.0.0.1", port: String(database.port) } },
    VersionCheck: false,
    SendErrorReports: "never",
  };
  writeFileSync(join(folder, "config.php"), `<?php $cfg = json_decode('${JSON.stringify(settings)}', true);`);
  // A constant keeps its first value, so these replace the package's paths.
  const paths = { CONFIG_FILE: join(folder, "config.php"), TEMP_DIR: `${folder}/`, CACHE_DIR: `${folder}/` };
  const prepend = Object.entries(paths).map(([name, path]) => `define('${name}', '${path}');`).join(" ");
  return {
    url: await servePhp(ROOT, { prepend }),
    query: (sql) => database.query(`USE shop; ${sql}`),
  };
}
