# PSD2's exemption for low-value remote payments. A payment of up to 30 euros needs no strong
# authentication, while those since the last one come to at most 100 euros and five in number.
# The regulation lets a provider choose between those two counters; this applies both, and counts
# the present payment in them. It shows the mechanism, and is not legal advice.
version: 1
app: payments
public_url: https://pay.example
upstream: http://127.0.0.1:3001

identity:
  login:
    match: POST /login
    user_field: username
    success: { status: 303, location: /accounts }
    session_cookie: SESSIONID

# With `0s`, a check approves the amount and the payee that the person saw, and nothing after it.
tiers:
  strong: { score: 50, verify: [passkey], fresh_for: 0s }

# Five failures in a row lock the user out.
attempts: { max: 5, lockout: 30m }

signals:
  emulator: { score: 50 }

routes:
  - action: payment
    match: POST /payments
    fields:
      amount: { type: amount, format: "1.234,56" }
      currency: { type: text, default: EUR }
      iban: { type: text }
    describe: "Pay {amount} {currency} to {iban}"
    rules:
      - { name: over_30, when: fields.amount > 30, score: 50 }
      - { name: over_100_in_all, when: 'sum(fields.amount, "since_step_up") > 100', score: 50 }
      - { name: over_5_payments, when: 'count("since_step_up") > 5', score: 50 }
      - { name: not_in_euros, when: fields.currency != "EUR", score: 50 }
