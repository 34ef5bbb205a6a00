// Debian's Apache and mod_php, with a configuration of the test's own.

import { chmodSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import { atEnd, freePort, start, tempFolder } from "./processes.js";

const APACHE = "/usr/sbin/apache2";
const AVAILABLE = "/etc/apache2/mods-available";
const MODULES = ["mpm_prefork", "authz_core", "dir", "mime", "rewrite", "php*"];

/** A folder that PHP can write to, with these folders in it. Started by root, Apache becomes another user. */
export function sharedFolder(...names) {
  const folder = tempFolder();
  for (const path of [folder, ...names.map((name) => join(folder, name))]) {
    mkdirSync(path, { recursive: true });
    chmodSync(path, 0o777);
  }
  return folder;
}

/** Serves `root`, and gives the URL. `prepend` is PHP that runs first, and `rules` are Apache's for that folder. */
export async function servePhp(root, { prepend, rules = "" }) {
  if (!existsSync(APACHE)) throw new Error("Apache is not installed; tests/run installs it");
  const [port, folder] = [await freePort(), sharedFolder()];
  writeFileSync(join(folder, "prepend.php"), `<?php ${prepend}`);
  writeFileSync(join(folder, "apache.conf"), configuration({ port, folder, root, rules }));
  const running = start(APACHE, ["-D", "NO_DETACH", "-f", join(folder, "apache.conf")]);
  const pidFile = join(folder, "pid");
  const leader = await running.until("it ran", () => existsSync(pidFile) && Number(readFileSync(pidFile, "utf8")));
  // Its workers outlive a killed parent. NO_DETACH puts them all in a process group of their own.
  const end = () => process.kill(-leader, "SIGKILL");
  process.prependListener("exit", end);
  atEnd(() => {
    process.off("exit", end);
    end();
  });
  await running.listening(port);
  return `http://127.0.0.1:${port}`;
}

function configuration({ port, folder, root, rules }) {
  return `
${MODULES.map((name) => `Include ${AVAILABLE}/${name}.load`).join("\n")}
ServerName localhost
Listen 127.0.0.1:${port}
User nobody
Group nogroup
DefaultRuntimeDir ${folder}
PidFile ${folder}/pid
ErrorLog ${folder}/errors
StartServers 8
MaxSpareServers 16
KeepAlive Off
TypesConfig /etc/mime.types
DocumentRoot ${root}
DirectoryIndex index.php
<FilesMatch "\\.php$">
  SetHandler application/x-httpd-php
</FilesMatch>
php_admin_value auto_prepend_file ${folder}/prepend.php
php_admin_value session.save_path ${folder}
php_admin_value upload_tmp_dir ${folder}
php_admin_value upload_max_filesize 32M
php_admin_value post_max_size 32M
php_admin_value max_execution_time 0
php_admin_value sendmail_path /bin/true
<Directory ${root}>
  Options FollowSymLinks
  ${rules}
</Directory>
`;
}
