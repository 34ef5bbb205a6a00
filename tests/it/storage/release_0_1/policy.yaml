version: 1
app: bank
public_url: https://app.test
upstream: {upstream}
identity:
  login:
    match: POST /login
    user_field: user
    success: { status: 302 }
    session_cookie: SID
    logout: POST /logout
    lifetime: 36500d
    step_up: true
    rules: [{ name: new_device, when: "device.new && !user.new", score: 75 }]
tiers:
  medium: { score: 60, verify: [totp, recovery, email, passkey, sso, face], fresh_for: 30d }
  high: { score: 75, verify: [totp, recovery, email, passkey, sso, face], fresh_for: 0s }
attempts: { max: 3, lockout: 36500d }
hold: { expires: 36500d, review_expires: 36500d }
signals:
  impossible_travel: { score: 80 }
  spending_spike: { score: 0, factor: 1000 }
  unfamiliar: { score: 0, threshold: 40 }
providers:
  sso: { type: oidc, issuer: "{upstream}", client_id: bank, client_secret: not-a-secret }
  face: { type: generic, base_url: "{upstream}/face", api_key: not-a-secret, webhook_secret: not-a-secret }
engines:
  screen:
    type: http
    base_url: {upstream}/screen
    secret: not-a-secret-not-a-secret-not-a-secret
    timeout: 20s
    ask: after
    actions: [screened]
    send: { who: user.name }
alerts:
  siem: { url: "{upstream}/alerts", secret: not-a-secret-not-a-secret-not-a-secret, rules: [not_me] }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to: { type: text, default: "" }
    describe: "Send {amount} to {to}"
    rules:
      - { name: large, when: fields.amount >= 5000, score: 75 }
      - { name: huge, when: fields.amount >= 50000, then: review }
      - { name: mule, when: fields.to == "mule", event: medium }
      - { name: past_fraud, when: user.confirmed_fraud > 0, then: deny }
  # Each rule has a bit of the score, which so shows what the history holds.
  - action: pay
    match: POST /pay
    fields:
      amount: { type: amount }
      to: { type: text }
    rules:
      - { name: total, when: 'sum(fields.amount, "since_step_up") == 1000', score: 1 }
      - { name: month, when: 'sum(fields.amount, "30d") == 1000 && count("30d") == 3', score: 2 }
      - { name: known_payee, when: "!first_seen(fields.to)", score: 4 }
      - { name: known_device, when: "!device.new && !network.new", score: 8 }
  - { action: profile, match: POST /profile, at_least: medium }
  - { action: upload, match: POST /upload, at_least: high }
  - { action: screened, match: POST /screened, at_least: high }
  - { action: deploy, match: POST /deploy, at_least: high, wait: 1ms }
  - { action: wire, match: POST /wire, release: gateway, rules: [{ name: all, when: "true", then: review }] }
  - { action: reset, match: POST /reset, user_field: name, at_least: high }
