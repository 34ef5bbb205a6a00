cases:
  - name: reading, writing and uploading are free
    requests:
      - { request: "GET /wp-admin/users.php?s=ada&action=-1&new_role=", expect: unguarded }
      - { request: GET /wp-admin/profile.php, expect: unguarded }
      - { request: GET /wp-admin/export.php, expect: unguarded }
      - { request: "GET /wp-json/wp/v2/users?who=authors", expect: unguarded }
      - { request: POST /wp-json/wp/v2/posts/1, fields: { title: Hello }, expect: unguarded }
      - { request: POST /wp-json/wp/v2/media, expect: unguarded }
      - { request: POST /wp-admin/async-upload.php, fields: { action: upload-attachment }, expect: unguarded }
      - { request: POST /wp-admin/admin-ajax.php, fields: { action: heartbeat }, expect: unguarded }
      - { request: POST /wp-comments-post.php, fields: { email: ada@example.com }, expect: unguarded }

  - name: the editors save preferences and the site's title freely
    requests:
      - { request: PUT /wp-json/wp/v2/users/me, fields: { "meta[persisted_preferences][a]": b }, expect: unguarded }
      - { request: "PUT /index.php?rest_route=/wp/v2/users/me", fields: { "meta[a]": b }, expect: unguarded }
      - { request: POST /wp-json/wp/v2/settings, fields: { title: A site }, expect: unguarded }

  - name: one step-up covers a quarter of an hour
    requests:
      - { request: POST /wp-admin/user-new.php, fields: { action: createuser }, expect: step_up }
      - { after: 10m, request: POST /wp-admin/profile.php, fields: { action: update }, expect: fresh }
      - { after: 10m, request: POST /wp-admin/user-edit.php, fields: { action: update }, expect: step_up }

  - name: the admin pages' doors are held
    requests:
      - { request: "GET /wp-admin/users.php?changeit=1&new_role=administrator", step_up: skip, expect: step_up }
      - { request: "POST /wp-admin/update.php?action=upload-plugin", step_up: skip, expect: step_up }
      - { request: POST /wp-admin/theme-editor.php, fields: { newcontent: code }, step_up: skip, expect: step_up }
      - { request: POST /wp-admin/options.php, fields: { action: update }, step_up: skip, expect: step_up }
      - { request: "GET /wp-admin/export.php?download=true", step_up: skip, expect: step_up }
      - { request: POST /wp-admin/admin-ajax.php, fields: { action: add-user }, step_up: skip, expect: step_up }

  - name: the REST API's doors are held
    requests:
      - { request: POST /wp-json/wp/v2/users, step_up: skip, expect: step_up }
      - { request: POST /index/php/wp-json/wp/v2/plugins, step_up: skip, expect: step_up }
      - { request: "GET /?rest_route=/wp/v2/Users/1&_method=PUT", step_up: skip, expect: step_up }
      - { request: POST /wp-json/wp/v2/users/me, fields: { password: new }, step_up: skip, expect: step_up }
      - { request: POST /wp-json/wp/v2/users/me/application-passwords, step_up: skip, expect: step_up }
      - { request: POST /wp-json/wp/v2/settings, fields: { email: a@example.com }, step_up: skip, expect: step_up }
      - { request: POST /wp-json/wp/v2/media, fields: { rest_route: /wp/v2/users }, step_up: skip, expect: step_up }
      - { request: POST /wp-json/batch/v1, fields: { "requests[0][path]": /wp/v2/users }, step_up: skip, expect: step_up }

  - name: XML-RPC is closed
    requests:
      - { request: POST /xmlrpc.php, expect: deny }
