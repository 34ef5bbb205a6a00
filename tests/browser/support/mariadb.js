// Debian's MariaDB on loopback, with its data in a folder of the test's own.

import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";

import { freePort, onPath, start, tempFolder } from "./processes.js";

const SERVER = "/usr/sbin/mariadbd";
// The data is thrown away, so nothing waits for the disk.
const QUICK = [
  "--innodb-buffer-pool-size=32M",
  "--innodb-log-file-size=8M",
  "--innodb-doublewrite=0",
  "--innodb-flush-log-at-trx-commit=0",
  "--debug-no-sync",
];

/**
 * `root` has no password, on the socket and on 127.0.0.1.
 * `query` runs statements as `root` and gives the rows, each a list of texts. An error throws.
 */
export async function startMariaDb() {
  if (!existsSync(SERVER)) throw new Error("MariaDB is not installed; tests/run installs it");
  const folder = tempFolder();
  const socket = join(folder, "socket");
  const options = ["--no-defaults", `--datadir=${folder}/data`, `--tmpdir=${folder}`, `--user=${userInfo().username}`];
  const accounts = ["--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve"];
  execFileSync(onPath("mariadb-install-db"), [...options, ...QUICK, ...accounts], { stdio: "pipe" });

  const port = await freePort();
  const network = ["--bind-address=127.0.0.1", `--port=${port}`, `--socket=${socket}`, "--skip-name-resolve"];
  const running = start(SERVER, [...options, ...QUICK, ...network, "--character-set-server=utf8mb4"]);
  await running.until("it was ready", () => running.output.includes("ready for connections"));

  const client = ["--no-defaults", `--socket=${socket}`, "--user=root", "--default-character-set=utf8mb4"];
  const query = (sql) => {
    const text = execFileSync(onPath("mariadb"), [...client, "--batch", "--skip-column-names"], {
      input: sql,
      encoding: "utf8",
      stdio: "pipe",
    });
    const lines = text.split("\n").slice(0, -1);
    return lines.map((line) => line.split("\t").map(unescaped));
  };
  return { port, socket, query };
}

function unescaped(cell) {
  return cell.replace(/\\(.)/g, (_, letter) => ({ n: "\n", t: "\t", 0: "\0" })[letter] ?? letter);
}
