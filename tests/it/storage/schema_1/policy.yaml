version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 0s }
hold: { expires: 36500d }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: barred, when: fields.to_account == "barred", then: deny }
      - { name: new_payee, when: first_seen(fields.to_account), score: 10 }
