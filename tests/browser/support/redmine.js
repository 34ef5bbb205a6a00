// Debian's Redmine as installed, on MariaDB, with its configuration and data in a folder of the test's own.

import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { startMariaDb } from "./mariadb.js";
import { freePort, onPath, start, tempFolder } from "./processes.js";

const ROOT = "/usr/share/redmine";
const SERVER = fileURLToPath(new URL("redmine.rb", import.meta.url));
// Debian's Gemfile takes the driver from a file that only root and the web server can read.
const GEMFILE = `eval_gemfile "${ROOT}/Gemfile"
gem "puma"
gem "mysql2" if dependencies.none? { |dependency| dependency.name == "mysql2" }
`;

export const PASSWORD = "correct horse";

/**
 * `seed` lists the names of `administrators`, `developers` and `projects`. Everyone has an API key, and developers
 * work on every project but cannot delete one. Redmine sends no mail and shows no avatars, so nothing calls out.
 */
export async function startRedmine(seed) {
  if (!existsSync(join(ROOT, "Gemfile"))) throw new Error("Redmine is not installed; tests/run installs it");
  const database = await startMariaDb();
  database.query("CREATE DATABASE redmine");

  const instance = tempFolder();
  ["config", "files", "log", "public", "tmp"].forEach((name) => mkdirSync(join(instance, name)));
  const connection = { adapter: "mysql2", socket: database.socket, username: "root", database: "redmine" };
  const files = {
    Gemfile: GEMFILE,
    "config/database.yml": JSON.stringify({ production: { ...connection, encoding: "utf8mb4" } }),
    "config/secret_key.txt": randomBytes(32).toString("hex"),
  };
  Object.entries(files).forEach(([name, text]) => writeFileSync(join(instance, name), text));

  const query = (sql) => database.query(`USE redmine; ${sql}`);
  return {
    url: await serve(instance, { SEED: JSON.stringify({ ...seed, password: PASSWORD }) }),
    /** The same Redmine again, mounted at `path`, with its cookies scoped to it. Gives the origin. */
    serveUnder: (path) => serve(instance, { RAILS_RELATIVE_URL_ROOT: path }),
    query,
    /** The first column of each row. */
    column: (sql) => query(sql).map(([first]) => first),
  };
}

async function serve(instance, env) {
  const port = await freePort();
  const running = start(onPath("ruby"), ["-C", ROOT, SERVER], {
    BUNDLE_GEMFILE: join(instance, "Gemfile"),
    // Debian takes the instance for a path below `instances`.
    REDMINE_INSTANCE: `../../../..${instance}`,
    RAILS_ENV: "production",
    PORT: port,
    ...env,
  });
  await running.listening(port);
  return `http://127.0.0.1:${port}`;
}
