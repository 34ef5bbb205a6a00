# An edit reaches the pods without a restart, once the kubelet has synced the volume.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stepgate-policies
data:
  app.yaml: |
    version: 1
    app: app
    public_url: https://app.example
    upstream: http://app:3000
    mode: shadow

    identity:
      login:
        match: POST /login
        user_field: username
        success: { status: 302, location: /home }
        session_cookie: SESSIONID

    tiers:
      high: { score: 75, verify: [passkey, totp], fresh_for: 15m }

    routes:
      - action: change_email
        match: POST /settings/email
        describe: Change your e-mail address
        at_least: high
