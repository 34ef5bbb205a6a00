cases:
  - name: one step-up opens the panel for a working day, on that device
    requests:
      - { request: GET /admin/users, device: desk, expect: { outcome: step_up, tier: staff } }
      - { after: 7h, request: GET /admin/orders, expect: fresh }
      - { request: GET /admin/orders, device: phone, expect: step_up }
      - { after: 1h, request: GET /admin/orders, device: desk, expect: step_up }

  - name: only the exceptions are open, and only as they are written
    requests:
      - { request: GET /admin/health, expect: unguarded }
      - { request: GET /admin/static/site.css, expect: unguarded }
      - { request: POST /admin/health, step_up: skip, expect: step_up }
      - { request: GET /admin/static/../users, step_up: skip, expect: step_up }
      - { request: GET /admin/health, headers: { X-HTTP-Method-Override: DELETE }, expect: step_up }

  - name: a change of role needs a passkey, and a new owner an analyst too
    requests:
      - { request: GET /admin/users, expect: step_up }
      - { request: POST /admin/users/7/role, fields: { role: editor }, expect: { outcome: step_up, tier: sensitive } }
      - { request: POST /admin/users/7/role, fields: { role: owner }, expect: review }

  - name: exports are for the office, and need a passkey out of hours
    requests:
      - { time: "2026-03-02T10:00:00Z", ip: 192.0.2.10, request: GET /admin/export, expect: { tier: staff } }
      - { time: "2026-03-07T10:00:00Z", request: GET /admin/export, expect: { tier: sensitive } }
      - { ip: 203.0.113.10, request: GET /admin/export, expect: deny }
