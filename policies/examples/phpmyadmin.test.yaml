cases:
  - name: browsing, plain SELECTs and typing are free
    requests:
      - { request: "GET /index.php?route=/sql&db=shop&table=items", expect: unguarded }
      - { request: "GET /index.php?route=/table/export&db=shop&table=items", expect: unguarded }
      - { request: "POST /index.php?route=/navigation", expect: unguarded }
      - { request: "POST /index.php?route=/import", fields: { sql_query: SHOW TABLES; }, expect: unguarded }
      - request: POST /index.php?route=/import
        fields: { sql_query: "select count(*) from items where id in (1, 2)", sql_delimiter: ; }
        expect: unguarded
      - { request: "POST /index.php?route=/lint", fields: { sql_query: DROP TABLE it }, expect: unguarded }

  - name: one step-up covers a quarter of an hour
    requests:
      - { request: "POST /index.php?route=/import", fields: { sql_query: DELETE FROM items }, expect: step_up }
      - { after: 10m, request: "POST /index.php?route=/export", expect: fresh }
      - { after: 10m, request: "POST /index.php?route=/table/replace", expect: step_up }

  - name: SQL that only starts as a SELECT is held
    requests:
      - { request: "POST /?route=/import", fields: { sql_query: SELECT 1; DROP TABLE items }, step_up: skip, expect: step_up }
      - { request: "POST /?route=/sql", fields: { sql_query: SELECT 1 INTO OUTFILE 'a' }, step_up: skip, expect: step_up }
      - { request: "POST /?route=/sql", fields: { sql_query: SELECT wipe() }, step_up: skip, expect: step_up }
      - request: POST /?route=/import
        fields: { sql_query: SELECT 1 $$ DROP TABLE items, sql_delimiter: $$ }
        step_up: skip
        expect: step_up

  - name: the other doors are held
    requests:
      - { request: POST /index.php, fields: { route: /export }, step_up: skip, expect: step_up }
      - { request: "GET /index.php?route=%252Fexport", step_up: skip, expect: step_up }
      - { request: "GET /index.php?route=/sql&sql_query=TRUNCATE+items", step_up: skip, expect: step_up }
      - { request: "POST /index.php?route=/import", fields: { local_import_file: a.sql }, step_up: skip, expect: step_up }
      - request: POST /index.php?ROUTE=/lint&db=shop&table=items
        fields: { sql_query: DROP TABLE items }
        step_up: skip
        expect: step_up
