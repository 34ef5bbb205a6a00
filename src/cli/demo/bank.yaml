# The sample bank's policy. A change is live when you save: try another amount under `large`.
version: 1
app: bank
public_url: [] # set at each start
upstream: [] # set at each start

identity:
  login:
    match: POST /login
    user_field: username
    success: { status: 302, location: /home }
    session_cookie: BANKSESSION
    logout: POST /logout
  email_alias: false

# The highest tier whose score is reached applies.
tiers:
  medium: { score: 60, verify: [passkey, totp, email], fresh_for: 2m }
  high: { score: 75, verify: [passkey, totp, email, face], fresh_for: 2m }
  critical: { score: 90, verify: [passkey, totp, face], fresh_for: 0s }

attempts: { max: 5, lockout: 1m }

providers:
  face: {} # set at each start

signals:
  impossible_travel: { score: 80 }
  new_device_and_country: { score: 75 }
  country_change: { score: 40 }
  rapid_fire: { score: 40, more_than: 5, within: 2m }
  device_switch: { score: 30 }
  emulator: { score: 80, exempt: [127.0.0.1, "::1"] }

routes:
  - action: transfer
    match: [POST /transfer, POST /api/transfer]
    fields:
      amount: { type: amount }
      to_account: { type: text }
    describe: "Send £{amount} to {to_account}"
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: very_large, when: fields.amount >= 10000, score: 15 }
      - { name: daily_total, when: 'sum(fields.amount, "24h") > 100000', score: 60 }
      - { name: new_payee, when: first_seen(fields.to_account), score: 20 }
      - { name: second_look, when: fields.amount >= 50000, then: review }
      - { name: barred_payee, when: fields.to_account == "barred", then: deny }

page:
  name: Sample Bank
  colour: "#0b6358"
  support: /phone
  texts:
    en: { support: "Need a code? Open the simulated phone" }
    de: { support: "Code nötig? Simuliertes Telefon öffnen" }
    es: { support: "¿Necesitas un código? Abre el teléfono simulado" }
