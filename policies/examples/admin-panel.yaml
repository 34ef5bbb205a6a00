# An internal admin panel behind a single sign-on proxy, which `--trusted-proxy` has to name.
version: 1
app: admin
public_url: https://admin.example
upstream: http://127.0.0.1:3002
timezone: UTC

identity: { header: X-Remote-User }

tiers:
  staff: { score: 50, verify: [passkey, totp], fresh_for: 8h }
  sensitive: { score: 80, verify: [passkey], fresh_for: 5m }

lists:
  office: [192.0.2.0/24, "2001:db8::/32"]

routes:
  # All of the panel, but for what a monitor or a style sheet needs.
  - action: panel
    match: ANY /admin/**
    except: [GET /admin/health, GET /admin/static/**]
    describe: Use the admin panel
    at_least: staff

  # Where several routes match, the strictest outcome wins.
  - action: change_role
    match: POST /admin/users/{id}/role
    fields:
      id: { type: text }
      role: { type: text }
    describe: "Make user {id} {role}"
    at_least: sensitive
    rules:
      - { name: new_owner, when: fields.role == "owner", then: verify_and_review }

  - action: export
    match: GET /admin/export
    describe: Export the customer list
    rules:
      - { name: out_of_hours, when: time.weekday > 5 || time.hour < 7 || time.hour >= 20, score: 80 }
      - { name: outside_the_office, when: "!(network.ip in lists.office)", then: deny }
