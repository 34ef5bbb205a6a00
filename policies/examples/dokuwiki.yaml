# DokuWiki, unmodified: reading is free, and any change needs a recent step-up.
# docs/getting-started/guarding-an-app.md explains each part.
version: 1
app: wiki
public_url: http://localhost:8080
upstream: http://127.0.0.1:8081

identity:
  login:
    match: POST /doku.php
    where: size(params("u")) > 0
    user_field: u
    password_field: p
    # The new cookie is what shows an accepted password. The status depends on the action.
    success: { new_cookie: true }
    # `DW` and a hash. The wiki clears it at sign-out, which ends the session here too.
    session_cookie: DW*
    # With `true`, a sign-in that reaches a tier is withheld until the person is verified.
    step_up: false
    rules:
      - { name: new_device, when: device.new && !user.new, score: 75 }
  email_alias: false

tiers:
  high: { score: 75, verify: [passkey, totp], fresh_for: 15m }

lists:
  # "1" is the value of a button such as `do[preview]`.
  harmless_actions: [
    "", "1", show, login, logout, search, index, recent, revisions, diff, backlink, source, media, sitemap,
    edit, preview, cancel, draft, draftdel, recover, export_raw, export_xhtml, export_xhtmlbody, export_code,
  ]
  harmless_calls: [
    qsearch, suggestions, lock, draftdel, index, linkwiz, medians, medialist, mediadetails, mediadiff,
  ]

# Rewrite rules, and PHP's own server, send any path to the wiki, so most routes match them all.
routes:
  # The wiki lower-cases an action and drops odd characters, so `S-a-v-e` saves. Naming the
  # harmless actions covers every such spelling, and the actions of plugins. Where PHP's
  # `request_order` is not set, a cookie can name the action as well.
  - action: change_wiki
    match: ANY /**
    where: >
      !(params("do") + headers("X-DokuWiki-Do")).all(action, action in lists.harmless_actions)
      || !params("call").all(call, call in lists.harmless_calls)
      || headers("Cookie").exists(line, line.matches(r"(^|;)\W*do\b"))
    describe: Make a change to the wiki
    at_least: high

  # The media manager acts on these fields under harmless actions and calls too.
  - action: change_media
    match: ANY /**
    where: >
      size(params("upload") + params("Filedata") + params("delete")) > 0
      || !params("mediado").all(action, action == "diff")
    describe: Make a change to the wiki
    at_least: high

  - action: remote_api
    match: [ANY /lib/exe/xmlrpc.php, ANY /lib/exe/jsonrpc.php, ANY /install.php]
    describe: Use the wiki's API or installer
    at_least: high

  # `u` and `p`, or Basic credentials, sign in on any request. Guarding those requests leaves the
  # form as the only way in, since a guarded request needs a session that the gateway has seen.
  - action: sign_in_elsewhere
    match: ANY /**
    except: POST /doku.php
    where: size(params("u") + headers("Authorization")) > 0
    describe: Make a change to the wiki
    at_least: high

  # The wiki takes `alice!` for `alice`, and would sign in on the way to any other action.
  - action: sign_in_disguised
    match: POST /doku.php
    where: >
      size(headers("Authorization")) > 0
      || size(params("u")) > 0 && !(
        params("u").all(name, name.matches("^([A-Za-z0-9]+([._-][A-Za-z0-9]+)*)?$"))
        && size(params("do")) == 1 && "login" in params("do")
        && size(params("idx") + headers("X-DokuWiki-Do")) == 0)
    describe: Make a change to the wiki
    at_least: high
