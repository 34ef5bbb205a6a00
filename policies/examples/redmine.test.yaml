cases:
  - name: daily work is free
    requests:
      - { request: GET /my/account, expect: unguarded }
      - { request: GET /users/5, expect: unguarded }
      - { request: GET /issues.json, expect: unguarded }
      - { request: POST /projects/shop/issues, expect: unguarded }
      - { request: PUT /projects/shop/wiki/Notes, expect: unguarded }
      - { request: PATCH /projects/shop, expect: unguarded }
      - { request: POST /imports, fields: { type: IssueImport }, expect: unguarded }

  - name: one step-up covers five minutes
    requests:
      - { request: DELETE /projects/shop, expect: step_up }
      - { after: 1m, request: POST /projects/shop, fields: { _method: delete, confirm: shop }, expect: fresh }
      - { after: 5m, request: DELETE /projects/blog, expect: step_up }

  - name: a key is held as a browser is
    requests:
      - { request: DELETE /projects/shop.json, credential: header, step_up: skip, expect: step_up }
      - { request: DELETE /projects/shop.xml, credential: param, step_up: skip, expect: step_up }

  - name: each way to make an administrator is held
    requests:
      - { request: POST /users, step_up: skip, expect: step_up }
      - { request: PUT /users/5.json, step_up: skip, expect: step_up }
      - { request: POST /imports, fields: { type: UserImport }, step_up: skip, expect: step_up }
      - { request: POST /imports, fields: { type: "Object::UserImport" }, step_up: skip, expect: step_up }
      - { request: PATCH /auth_sources/1, step_up: skip, expect: step_up }

  - name: each way to change an address is held
    requests:
      - { request: POST /my/account, fields: { _method: put }, step_up: skip, expect: step_up }
      - { request: PUT /my/account.json, step_up: skip, expect: step_up }
      - { request: POST /users/5/email_addresses, step_up: skip, expect: step_up }

  - name: each way to see a key is held
    requests:
      - { request: GET /my/api_key, step_up: skip, expect: step_up }
      - { request: GET /my/account.json, step_up: skip, expect: step_up }
      - { request: "GET /my/account?format=xml", step_up: skip, expect: step_up }
      - { request: GET /users/current.json, step_up: skip, expect: step_up }
