# A Stepgate policy guards one app. It reloads when you save it.
# `stepgate check` finds mistakes; `stepgate schema` prints a JSON Schema for your editor.
version: 1
app: app

# Where people reach the gateway, and where the gateway reaches the app.
public_url: http://localhost:8080
upstream: http://127.0.0.1:3000

# `shadow` decides and records, but lets everything pass. Start there on a live app.
mode: enforce

# The gateway learns who is signed in by watching the app's own sign-in.
identity:
  login:
    match: POST /login
    user_field: username
    # Something that only an accepted password gives.
    success: { status: 302, location: /home }
    session_cookie: SESSIONID
    logout: ANY /logout

# The highest tier whose score is reached applies. After a check, requests of that tier or a
# lower one pass for `fresh_for`.
tiers:
  medium: { score: 60, verify: [passkey, totp], fresh_for: 60m }
  high: { score: 75, verify: [passkey, totp], fresh_for: 15m }

# Only the signals listed here are on.
signals:
  rapid_fire: { score: 40, more_than: 5, within: 2m }

# Everything else passes untouched.
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    describe: "Send {amount} to {to_account}"
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: daily_total, when: 'sum(fields.amount, "24h") > 5000', score: 75 }
      - { name: new_payee, when: first_seen(fields.to_account), score: 30 }

  - action: change_email
    match: POST /settings/email
    describe: Change your e-mail address
    at_least: high
