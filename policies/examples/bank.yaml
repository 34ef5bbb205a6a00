# A retail bank: amount bands, a daily limit, and the six detectors.
# The detectors that compare places need `--geoip`.
version: 1
app: bank
public_url: https://bank.example
upstream: http://127.0.0.1:3000

identity:
  login:
    match: POST /login
    user_field: username
    success: { status: 302, location: /home }
    session_cookie: SESSIONID
    logout: ANY /logout

tiers:
  medium: { score: 60, verify: [passkey, totp, email], fresh_for: 30m }
  high: { score: 75, verify: [passkey, totp], fresh_for: 10m }
  critical: { score: 90, verify: [passkey], fresh_for: 0s }

signals:
  impossible_travel: { score: 80 }
  device_switch: { score: 30 }
  emulator: { score: 80 }
  country_change: { score: 40 }
  rapid_fire: { score: 40 }
  new_device_and_country: { score: 75 }

routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text }
    describe: "Send {amount} to {to_account}"
    rules:
      # Points add up, so the bands do not overlap.
      - { name: from_500, when: fields.amount >= 500 && fields.amount < 2000, score: 60 }
      - { name: from_2000, when: fields.amount >= 2000 && fields.amount < 10000, score: 75 }
      - { name: from_10000, when: fields.amount >= 10000, score: 90 }
      - { name: new_payee, when: first_seen(fields.to_account), score: 15 }
      # A total includes this request, and only those before it that reached the bank.
      - { name: daily_limit, when: 'sum(fields.amount, "24h") > 25000', then: deny }
      - { name: many_payees, when: 'distinct(fields.to_account, "1h") > 5', then: review }

  - action: change_contact
    match: [POST /settings/email, POST /settings/phone]
    describe: Change your contact details
    at_least: high
    fresh_for: 2m
