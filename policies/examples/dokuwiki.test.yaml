cases:
  - name: reading and editing are free
    requests:
      - { request: "GET /doku.php?id=start", expect: unguarded }
      - { request: "GET /doku.php?do=search&q=save", expect: unguarded }
      - { request: POST /doku.php, fields: { "do[preview]": "1" }, expect: unguarded }
      - { request: POST /lib/exe/ajax.php, fields: { call: lock }, expect: unguarded }

  - name: one step-up covers a quarter of an hour of saves
    requests:
      - { request: POST /doku.php, fields: { "do[save]": "1" }, expect: step_up }
      - { after: 10m, request: POST /doku.php, fields: { do: save }, expect: fresh }
      - { after: 10m, request: POST /doku.php, fields: { do: save }, expect: step_up }

  - name: every other way to change the wiki is held
    requests:
      - { request: "GET /any/path?do=R-e-v-e-r-t", step_up: skip, expect: step_up }
      - { request: "GET /doku.php?do=admin", step_up: skip, expect: step_up }
      - { request: "GET /doku.php?do=media&delete=logo.png", step_up: skip, expect: step_up }
      - { request: "POST /lib/exe/ajax.php?call=mediaupload", step_up: skip, expect: step_up }
      - { request: POST /lib/exe/xmlrpc.php, step_up: skip, expect: step_up }
