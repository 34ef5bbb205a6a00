# What app.yaml should do. `stepgate test` runs these, and fails if one does not hold.
# Each case starts with no history. A step-up is passed unless a request says `step_up: skip`.
cases:
  - name: a small transfer passes
    requests:
      - { action: transfer, fields: { amount: 999.99, to_account: savings }, expect: allow }

  - name: a large transfer needs a step-up, which lasts a quarter of an hour
    requests:
      - action: transfer
        fields: { amount: 1000, to_account: savings }
        expect: { outcome: step_up, tier: high, reasons: [large, new_payee] }
      - { after: 14m, action: transfer, fields: { amount: 1000, to_account: savings }, expect: fresh }
      - { after: 2m, action: transfer, fields: { amount: 1000, to_account: savings }, expect: step_up }

  - name: small transfers add up over a day
    requests:
      - { repeat: 5, after: 1h, action: transfer, fields: { amount: 900, to_account: savings }, expect: allow }
      - action: transfer
        fields: { amount: 900, to_account: savings }
        expect: { outcome: step_up, reasons: [daily_total] }

  - name: changing the e-mail address always needs a step-up, and reading does not
    requests:
      - { request: POST /settings/email, expect: { outcome: step_up, tier: high } }
      - { request: GET /home, expect: unguarded }
