# phpMyAdmin, unmodified, with one server and cookie sign-in. Browsing and plain SELECTs are
# free. Export, import and any change need a recent step-up.
#
# SQL is judged by its text. A view or a crafted search can still call a stored function or write a
# file, so grant EXECUTE and FILE sparingly. A SELECT can show whatever an export would.
version: 1
app: phpmyadmin
public_url: http://phpmyadmin.localhost:8080
upstream: http://127.0.0.1:8081
client_script: inject

identity:
  login:
    match: [POST /index.php, POST /]
    where: size(params("pma_username")) > 0
    user_field: pma_username
    password_field: pma_password
    success: { status: 302 }
    failure: { text: input_password }
    # This cookie alone names the user, and is new on every page.
    session_cookie: pmaUser-*
    logout: { match: "GET,POST /index.php", where: '"/logout" in params("route")' }
  # Each page tells its scripts who is signed in.
  whoami:
    path: /index.php?route=/server/sql
    session_cookie: pmaUser-*
    user_selector: head script:not([src])
    user_pattern: 'logged_in:true,.*,user:"([^"]+)"'
  # The first two hold only the password. Under `credentials` the app would be asked about each
  # alone, which ends its session.
  ignore_cookies: [phpMyAdmin*, pmaAuth-*, pma_lang*, pma_theme*]
  # The database's user names are case-sensitive.
  fold: none
  email_alias: false

tiers:
  high: { score: 75, verify: [passkey, totp], fresh_for: 15m }

# The largest import.
hold: { max_body: 64MiB }

lists:
  # Pages that only read when they are posted to, or whose SQL `run_sql` judges. The sign-in form
  # posts the name of the page that showed it, so it is refused on any other: use the home page.
  reading: [
    /, /sql, /import, /lint, /logout, /navigation, /recent-table, /version-check, /git-revision, /config/get, /config/set,
    /themes/set, /collation-connection, /databases, /tables, /columns, /browse-foreigners, /server/databases, /server/sql,
    /database/structure, /database/structure/favorite-table, /database/structure/real-row-count, /database/search,
    /database/sql, /database/sql/autocomplete, /database/sql/format, /sql/set-column-preferences, /sql/get-enum-values,
    /sql/get-set-values, /sql/get-relational-values, /table/structure, /table/sql, /table/search, /table/change,
    /table/recent-favorite, /server/export, /database/export, /table/export, /export/template/load,
    /server/import, /database/import, /table/import, /server/status, /server/status/processes/refresh,
    /server/status/monitor/chart,
  ]

# `route` names the page, in the query or the body.
routes:
  - action: change
    match: POST /**
    where: '!params("route").all(route, route in lists.reading)'
    describe: Change or export data
    at_least: high

  # phpMyAdmin decodes `route` twice. The accounts page acts on a link's `export` and
  # `flush_privileges`, and `eq` hides other parameters.
  - action: export
    match: GET /**
    where: >
      params("route").exists(route, route in ["/export", "/schema-export"] || route.contains("%"))
      || size(params("export") + params("flush_privileges") + params("eq")) > 0
    describe: Change or export data
    at_least: high

  # Each of these runs something other than the text of `sql_query`.
  - action: import
    match: POST /**
    where: >
      (params("import_file") + params("local_import_file") + params("id_bookmark") + params("bkm_fields")
        + params("parameters") + params("sql_compatibility") + params("customWhereClause")).exists(value, value != "")
      || params("sql_delimiter").exists(delimiter, delimiter != ";")
      || size(params("eq")) > 0
    describe: Import a file or run SQL
    at_least: high

  # Free SQL is one statement that reads, with no comment and only well-known functions. The editor
  # sends unfinished SQL to /lint. With `table` in the query, a misspelt `route` would run it.
  - action: run_sql
    match: ANY /**
    where: >
      !(size(params("route")) > 0 && params("route").all(route, route == "/lint") && size(query("table")) == 0)
      && params("sql_query").exists(sql,
        !sql.matches(r"(?i)^\s*((select|show|describe|desc|explain)\b[^;]*;?\s*)?$")
        || sql.matches(r"(?i)/\*|--|#|delimiter|into\b|analyze\b|nextval|next\s+value")
        || sql.without(r"(?i)(\b(select|distinct|from|join|on|using|where|having|by|and|or|not|in|exists|union|all|over|count|sum|avg|min|max|round|concat|group_concat|lower|upper|length|substring|trim|if|ifnull|coalesce|cast|convert|now|date|year|month|version|user|database)|[-+*/,=<>])[\s(]*\(").contains("("))
    describe: Run SQL that may change data
    at_least: high
