cases:
  - name: each band starts at its own amount
    requests:
      - { action: transfer, fields: { amount: 499.99, to_account: rent }, expect: allow }
      - { action: transfer, fields: { amount: 500, to_account: rent }, expect: { outcome: step_up, tier: medium } }
      - { action: transfer, fields: { amount: 1999.99, to_account: rent }, expect: fresh }
      - { action: transfer, fields: { amount: 2000, to_account: rent }, expect: { outcome: step_up, tier: high } }
      - { action: transfer, fields: { amount: 10000, to_account: rent }, expect: { outcome: step_up, tier: critical } }

  - name: a payee is new until a transfer to them has been verified
    requests:
      - repeat: 2
        action: transfer
        fields: { amount: 500, to_account: garage }
        step_up: skip
        expect: { tier: high, reasons: [from_500, new_payee] }
      - { action: transfer, fields: { amount: 500, to_account: garage }, expect: { tier: high } }
      - { action: transfer, fields: { amount: 500, to_account: garage }, expect: { reasons: [from_500] } }

  - name: no step-up lifts the daily limit
    requests:
      - { repeat: 2, action: transfer, fields: { amount: 12500, to_account: rent }, expect: step_up }
      - { action: transfer, fields: { amount: 0.01, to_account: rent }, expect: { outcome: deny, reasons: [daily_limit] } }
      - { after: 26h, action: transfer, fields: { amount: 0.01, to_account: rent }, expect: allow }

  - name: an amount that could be read two ways counts as the larger
    requests:
      - { request: POST /transfer, fields: { amount: "2,500", to_account: rent }, expect: step_up }
      - { request: "POST /transfer?amount=1", fields: { amount: 2500, to_account: rent }, expect: refused }

  - name: a sixth payee within the hour goes to an analyst
    requests:
      - { action: transfer, fields: { amount: 10, to_account: a } }
      - { action: transfer, fields: { amount: 10, to_account: b } }
      - { action: transfer, fields: { amount: 10, to_account: c } }
      - { action: transfer, fields: { amount: 10, to_account: d } }
      - { action: transfer, fields: { amount: 10, to_account: e }, expect: allow }
      - { action: transfer, fields: { amount: 10, to_account: f }, expect: review }

  - name: a new device across the world, an hour later, needs a passkey
    requests:
      - { action: sign_in, device: laptop, place: { country: GB, latitude: 51.5, longitude: -0.1 } }
      - after: 1h
        action: transfer
        device: unknown
        place: { country: AU, latitude: -33.9, longitude: 151.2 }
        fields: { amount: 20, to_account: rent }
        expect: { tier: critical, reasons: [impossible_travel, new_device_and_country, new_payee] }

  - name: a change of contact details needs a recent step-up
    requests:
      - { request: POST /settings/phone, expect: step_up }
      - { after: 1m, request: POST /settings/email, expect: fresh }
      - { after: 2m, request: POST /settings/email, expect: step_up }
