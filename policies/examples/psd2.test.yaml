cases:
  - name: 30 euros is exempt, and a cent more is not
    requests:
      - { action: payment, fields: { amount: "30,00", iban: DE00 }, expect: allow }
      - { action: payment, fields: { amount: "30,01", iban: DE00 }, expect: { outcome: step_up, reasons: [over_30] } }

  - name: the total starts again after a step-up
    requests:
      - { repeat: 4, action: payment, fields: { amount: 25, iban: DE00 }, expect: allow }
      - { action: payment, fields: { amount: 1, iban: DE00 }, expect: { outcome: step_up, reasons: [over_100_in_all] } }
      - { repeat: 4, action: payment, fields: { amount: 25, iban: DE00 }, expect: allow }

  - name: the sixth payment needs a step-up, however long the wait and however often it is tried
    requests:
      - { repeat: 5, action: payment, fields: { amount: 1, iban: DE00 }, expect: allow }
      - repeat: 3
        after: 60d
        action: payment
        fields: { amount: 1, iban: DE00 }
        step_up: skip
        expect: { outcome: step_up, reasons: [over_5_payments] }

  - name: one step-up never covers a second payment
    requests:
      - { repeat: 2, after: 1s, action: payment, fields: { amount: 50, iban: DE00 }, expect: step_up }

  - name: another currency is not exempt
    requests:
      - { action: payment, fields: { amount: 5, currency: KWD, iban: DE00 }, expect: step_up }
