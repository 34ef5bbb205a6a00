# WordPress, unmodified, as a single site. Writing and uploading are free. Changing accounts,
# settings or code, and exporting, need a recent step-up. A password reset by e-mail does not,
# and a plugin may add doors of its own.
version: 1
app: wordpress
public_url: http://wordpress.localhost:8080
upstream: http://127.0.0.1:8081
client_script: inject

identity:
  login:
    match: POST /wp-login.php
    user_field: log
    password_field: pwd
    success: { new_cookie: true }
    session_cookie: wordpress_logged_in_*
  whoami: { path: /wp-admin/profile.php, session_cookie: wordpress_logged_in_*, user_selector: "#user_login" }
  credentials:
    # A second cookie, which WordPress believes before the first.
    - cookie: wordpress_*
    # Application passwords.
    - header: Authorization
      whoami: { path: "/?rest_route=/wp/v2/users/me&context=edit", user_field: username }
  ignore_cookies: [wp-settings-*, wp_lang]

tiers:
  high: { score: 75, verify: [passkey, totp], fresh_for: 15m }

# The block editor's uploads are read, though never held: see `rest_route_in_form`.
hold: { max_body: 64MiB }

lists:
  own_account: [/wp/v2/users/me, /wp-json/wp/v2/users/me, /index.php/wp-json/wp/v2/users/me]
  uploaders: [/wp-admin/async-upload.php, /wp-admin/media-new.php]
  risky_ajax: [
    add-user, wp-privacy-export-personal-data, edit-theme-plugin-file,
    install-plugin, update-plugin, activate-plugin, delete-plugin, install-theme, update-theme, delete-theme,
  ]

routes:
  # "-1" is the bulk menu with nothing chosen, as in a search.
  - action: change_users
    match:
      - ANY /wp-admin/user-new.php
      - ANY /wp-admin/user-edit.php
      - ANY /wp-admin/profile.php
      - ANY /wp-admin/users.php
      - ANY /wp-admin/authorize-application.php
    where: (params("action") + params("new_role")).exists(value, !(value in ["", "-1"]))
    describe: Add or change a user, or their passwords
    at_least: high

  - action: change_code
    match:
      - ANY /wp-admin/update.php
      - ANY /wp-admin/update-core.php
      - ANY /wp-admin/plugins.php
      - ANY /wp-admin/themes.php
      - ANY /wp-admin/plugin-editor.php
      - ANY /wp-admin/theme-editor.php
    where: params("action").exists(action, action != "-1") || size(params("newcontent")) > 0
    describe: Install or change a plugin or theme
    at_least: high

  # Settings can let anyone register as an administrator.
  - action: change_settings
    match: ANY /wp-admin/options.php
    where: size(params("action")) > 0
    describe: Change the site's settings
    at_least: high

  - action: export
    match: ANY /wp-admin/export.php
    where: size(query("download")) > 0
    describe: Export the site's content
    at_least: high

  - action: ajax
    match: ANY /wp-admin/admin-ajax.php
    where: params("action").exists(action, action in lists.risky_ajax)
    describe: Add a user, change a plugin or theme, or export personal data
    at_least: high

  # The REST API answers under /wp-json, /index.php/wp-json and even /index/php/wp-json, and on
  # any path with `?rest_route=`. WordPress cuts a repeated `index.php` out of a path, which could
  # hide any of these.
  - action: rest
    match: POST,PUT,PATCH,DELETE /**
    where: >
      (paths() + query("rest_route")).exists(route,
        route.matches(r"(?is)/wp/v2/(users|plugins)|\.php/.*index.php") && !(route in lists.own_account))
    describe: Change a user, an application password or a plugin
    at_least: high

  # The editors save preferences and the site's title here, so only some fields count.
  - action: rest_account
    match: POST,PUT,PATCH,DELETE /**
    where: >
      (paths() + query("rest_route")).exists(route, route.matches("(?i)/wp/v2/(users/me|settings)"))
      && ("DELETE" in methods() || size(params("email") + params("password") + params("roles") + params("url")) > 0)
    describe: Change your account, or the site's address or e-mail
    at_least: high

  - action: rest_batch
    match: POST,PUT,PATCH,DELETE /**
    where: >
      (paths() + query("rest_route")).exists(route, route.matches("(?i)/batch/v1"))
      && params("requests").exists(value, value.matches("(?i)/wp/v2/(users|plugins|settings)"))
    describe: Change users, plugins or settings
    at_least: high

  # A form's `rest_route` overrides the path, even /wp-json/wp/v2/media, so forms have to be read.
  # The media library's uploaders never reach the REST API, and stream.
  - action: rest_route_in_form
    match: POST /**
    where: >
      headers("Content-Type").exists(type, type.matches("(?i)form-(data|urlencoded)"))
      && !paths().all(path, path in lists.uploaders)
      && params("rest_route").exists(route, route.matches("(?i)/wp/v2/(users|plugins|settings)|/batch/v1"))
    describe: Change users, plugins or settings
    at_least: high

  # XML-RPC names its user in the body, so a step-up could not be known to be that user's.
  - action: xml_rpc
    match: ANY /xmlrpc.php
    rules:
      - { name: closed, when: "true", then: deny }
