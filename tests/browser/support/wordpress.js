// Debian's WordPress as installed, with its configuration, content and database the test's own.

import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import { startMariaDb } from "./mariadb.js";
import { servePhp, sharedFolder } from "./php.js";
import { onPath } from "./processes.js";

const ROOT = "/usr/share/wordpress";
const OWN = ["wp-config.php", "wp-content", ".htaccess"];
const THEME = "twentytwentythree";

// What WordPress writes to .htaccess.
const REWRITE = `
  RewriteEngine On
  RewriteRule .* - [E=HTTP_AUTHORIZATION:%{HTTP:Authorization}]
  RewriteBase /
  RewriteRule ^index\\.php$ - [L]
  RewriteCond %{REQUEST_FILENAME} !-f
  RewriteCond %{REQUEST_FILENAME} !-d
  RewriteRule . /index.php [L]`;

// WP_HTTP_BLOCK_EXTERNAL alone still looks up the names of the hosts that it blocks.
const OFFLINE = `<?php add_filter('pre_http_request', fn() => new WP_Error('offline', 'Offline'));`;

/**
 * `users` maps names to roles, and every password is `secret`. The site answers under any host name, with the same
 * cookies. `query` is that of its database.
 */
export async function startWordPress(users) {
  if (!existsSync(join(ROOT, "wp-content/themes", THEME))) throw new Error("WordPress is not installed; tests/run installs it");
  const database = await startMariaDb();
  database.query("CREATE DATABASE wordpress");
  const site = sharedFolder("wp-content", ...["mu-plugins", "plugins", "themes", "uploads"].map((name) => `wp-content/${name}`));
  const linked = [...readdirSync(ROOT).filter((name) => !OWN.includes(name)), `wp-content/themes/${THEME}`];
  linked.forEach((name) => symlinkSync(join(ROOT, name), join(site, name)));
  writeFileSync(join(site, "wp-config.php"), configuration(database.port));
  writeFileSync(join(site, "wp-content/mu-plugins/offline.php"), OFFLINE);

  const prepend = `define('ABSPATH', '${site}/');`;
  /** Runs PHP inside WordPress, and gives what it prints. */
  const php = (code, before = "") => {
    const input = `<?php ${prepend} ${before} require ABSPATH . 'wp-load.php'; ${code}`;
    return execFileSync(onPath("php"), ["-d", "sendmail_path=/bin/true"], { input, encoding: "utf8", stdio: "pipe" });
  };
  php(installation(users), "define('WP_INSTALLING', true);");
  return {
    url: await servePhp(site, { prepend, rules: REWRITE }),
    content: join(site, "wp-content"),
    php,
    query: (sql) => database.query(`USE wordpress; ${sql}`),
    /** An empty structure means plain permalinks. */
    setPermalinks: (structure) => php(`update_option('permalink_structure', '${structure}'); delete_option('rewrite_rules');`),
  };
}

function configuration(port) {
  const constants = {
    DB_NAME: "wordpress",
    DB_USER: "root",
    DB_PASSWORD: "",
    DB_HOST: `127.0.0.1:${port}`,
    DB_CHARSET: "utf8mb4",
    COOKIEHASH: randomBytes(16).toString("hex"),
    FS_METHOD: "direct",
    FS_CHMOD_DIR: 0o777,
    WP_HTTP_BLOCK_EXTERNAL: true,
    DISABLE_WP_CRON: true,
    AUTOMATIC_UPDATER_DISABLED: true,
    // Elsewhere, application passwords need HTTPS.
    WP_ENVIRONMENT_TYPE: "local",
  };
  return `<?php
    ${Object.entries(constants).map(([name, value]) => `define('${name}', ${JSON.stringify(value)});`).join("\n")}
    define('WP_HOME', 'http://' . ($_SERVER['HTTP_HOST'] ??= 'localhost'));
    define('WP_SITEURL', WP_HOME);
    $table_prefix = 'wp_';
    require_once ABSPATH . 'wp-settings.php';`;
}

function installation(users) {
  return `
    require ABSPATH . 'wp-admin/includes/upgrade.php';
    wp_install('A site', 'owner', 'owner@example.com', false, '', 'secret');
    update_option('show_avatars', 0);
    update_option('uploads_use_yearmonth_folders', 0);
    update_option('permalink_structure', '/%postname%/');
    delete_option('rewrite_rules');
    foreach (json_decode('${JSON.stringify(users)}') as $name => $role) {
      $id = wp_insert_user(['user_login' => $name, 'user_pass' => 'secret', 'user_email' => "$name@example.com", 'role' => $role]);
      // The editor's welcome guide has pictures from wordpress.org.
      update_user_meta($id, 'wp_persisted_preferences', ['core/edit-post' => ['welcomeGuide' => false]]);
    }`;
}
