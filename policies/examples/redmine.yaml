# Redmine, unmodified: daily work is free, and whatever destroys a project or takes over an account
# needs a recent step-up, in a browser or through the REST API.
version: 1
app: redmine
public_url: http://redmine.localhost:8080
upstream: http://127.0.0.1:8081

# Redmine shows the API key, and adds addresses, by XHR.
client_script: inject

identity:
  login:
    match: POST /login
    user_field: username
    password_field: password
    # A wrong password gets the form again. A right one leads wherever `back_url` says.
    success: { status: 302 }
    failure: { status: 200 }
    # Redmine's own two-factor page, and registering, also end in a session.
    callback: ["GET,POST /account/twofa", POST /account/register]
    # This is the name in Debian's package. Elsewhere it is `_redmine_session`.
    session_cookie: &session Redmine
    logout: POST /logout
  # Redmine answers JSON only to a key or a password, so the name comes from the page's top bar.
  whoami: { path: /my/account, session_cookie: *session, user_selector: "#loggedas a" }
  credentials:
    - { cookie: autologin }
    - { header: X-Redmine-API-Key, whoami: &api { path: /users/current.json, user_field: user.login } }
    - { header: Authorization, whoami: *api }
    - { param: key, whoami: *api }
    # An administrator's way to act as someone else. With no `whoami`, guarded routes refuse it.
    - { header: X-Redmine-Switch-User }

tiers:
  high: { score: 75, verify: [passkey, totp], fresh_for: 5m }

routes:
  # To let a script through, put a rule in place of `at_least`:
  #   rules: [{ name: not_the_script, when: '!(credential.header && user.name == "robot")', score: 75 }]
  - action: delete_project
    match: DELETE /projects/{id}
    fields: { id: { type: text } }
    describe: Delete the project {id}
    at_least: high

  # An administrator's form sets anyone's rights, password and address.
  - action: change_user
    match: [POST /users, "PUT,PATCH,DELETE /users/{id}", "POST /users/{id}/twofa/deactivate"]
    describe: Add, change or remove a user
    at_least: high

  # A file of users can hold administrators. Ruby has many names for `UserImport`, so the harmless types are listed.
  - action: import_users
    match: POST /imports
    where: '!params("type").all(kind, kind in ["IssueImport", "TimeEntryImport"])'
    describe: Import users from a file
    at_least: high

  # Whoever names the LDAP server, or changes the settings, decides who can sign in.
  - action: change_settings
    match: ["POST,PUT,PATCH,DELETE /auth_sources/**", POST /settings/edit]
    describe: Change Redmine's settings
    at_least: high

  # A lost password is reset through any of an account's addresses.
  - action: change_account
    match: [PUT /my/account, POST /my/account/destroy, "POST,PUT,PATCH,DELETE /users/{id}/email_addresses/**"]
    describe: Change an account or its e-mail addresses
    at_least: high

  - action: api_key
    match: GET,POST /my/api_key
    describe: Show or reset your API key
    at_least: high

  # As JSON or XML, these pages hold the key too, and an administrator sees everyone's.
  - action: api_key_in_data
    match: [GET /my/account, "GET /users/{id}"]
    where: paths().exists(path, path.contains(".")) || size(params("format")) > 0
    describe: Show an account with its API key
    at_least: high
