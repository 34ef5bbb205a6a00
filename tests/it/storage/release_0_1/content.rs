//! What the installation holds, checked by using it.

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use serde_json::{Value, json};

use super::{Clock, real_time};
use crate::factors::inbox::Inbox;
use crate::places::{self, LONDON, Network, SAMPLE};
use crate::storage::{KEY, MASTER, Store};
use crate::support::{Client, Gateway, Message, Mock, Reply, Request, totp, until};

const FOR_EVER: [&str; 5] = [
    "--keep-holds=36500d",
    "--keep-audit=36500d",
    "--keep-attempts=36500d",
    "--keep-events=36500d",
    "--keep-decisions=36500d",
];
const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";
const TOTP_SECRET: &str = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP";
const SAPPORO: &str = "203.0.113.129";
const ACCOUNT: &str = "/.stepgate/account";
const HOLDS: &str = "/v1/holds";

static FACTS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("facts.json")).unwrap());
static ANSWERS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("answers.json")).unwrap());

pub(super) fn fact(pointer: &str) -> &'static Value {
    FACTS.pointer(pointer).unwrap()
}

fn text(pointer: &str) -> &'static str {
    fact(pointer).as_str().unwrap()
}

fn hold(name: &str) -> &'static str {
    text(&format!("/holds/{name}"))
}

fn release(client: &mut Client, name: &str, target: &str) -> Message {
    client.send(Request::post(target).header("Stepgate-Hold", hold(name)))
}

/// A later release may add members to an answer, but not change or drop one.
#[track_caller]
fn assert_contains(found: &Value, expected: &Value, path: &str) {
    match (found, expected) {
        (Value::Object(_), Value::Object(members)) => {
            for (name, member) in members {
                assert_contains(&found[name], member, &format!("{path} {name}"));
            }
        }
        (Value::Array(found), Value::Array(expected)) => {
            assert_eq!(found.len(), expected.len(), "{path}");
            for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
                assert_contains(found, expected, &format!("{path} {index}"));
            }
        }
        _ => assert_eq!(found, expected, "{path}"),
    }
}

/// The app and every outside service. The face check has this status.
fn outside(face_status: &'static str) -> impl Fn(&Message) -> Reply {
    move |request| match request.path() {
        "/login" => Reply::new(302).header("Set-Cookie", &format!("SID=new-{}", fastrand::u64(..))),
        "/face/checks/s1" => {
            let check = json!({
                "id": "s1",
                "reference": fact("/face_check"),
                "status": face_status,
                "quality": "good",
                "liveness": 99,
                "similarity": 0.99,
                "method": "active",
            });
            Reply::json(200, &check)
        }
        _ => Reply::json(200, &json!({})),
    }
}

pub(super) struct Installation {
    gateway: Gateway,
    app: Mock,
    inbox: Inbox,
    clock: Clock,
}

impl Installation {
    pub(super) fn start(store: &Store, clock: Clock) -> Self {
        let (app, inbox) = (Mock::start(outside("pending")), Inbox::start());
        let position = Some((43.06, 141.35, 10));
        let sapporo = Network {
            address: SAPPORO,
            country: "JP",
            city: "Sapporo",
            position,
            asn: 64511,
            ..SAMPLE[0]
        };
        let flags = store.flags();
        let mut builder = Gateway::with(include_str!("policy.yaml"))
            .upstream(&app.url())
            .file(
                "places.mmdb",
                places::database(&[SAMPLE, &[sapporo]].concat()),
            )
            .args(&[
                "--geoip",
                "places.mmdb",
                "--smtp",
                &inbox.url(),
                "--mail-from",
                "bank@app.test",
            ])
            .args(&flags.iter().map(String::as_str).collect::<Vec<_>>())
            .args(&FOR_EVER)
            .env(MASTER, KEY);
        for (name, value) in clock.env() {
            builder = builder.env(name, &value);
        }
        Self {
            gateway: builder.start(),
            app,
            inbox,
            clock,
        }
    }

    pub(super) fn new_client(&self) -> Client {
        self.gateway
            .client()
            .with("User-Agent", BROWSER)
            .with("X-Forwarded-For", LONDON)
    }

    /// A browser with the cookies that it had.
    pub(super) fn client(&self, name: &str) -> Client {
        let mut client = self.new_client();
        client.cookies = serde_json::from_value(fact(&format!("/cookies/{name}")).clone()).unwrap();
        client
    }

    fn code(&self, secret: &str) -> Value {
        json!({"code": totp(secret, -self.clock.seconds_behind() / 30)})
    }

    pub(super) fn assert_is_whole(store: &Store, clock: Clock) {
        let installation = Self::start(store, clock);
        installation.assert_answer(HOLDS);
        installation.assert_answer("/v1/apps/bank/users/cy/risk");
        installation.assert_records_are_whole(store);
        installation.assert_traffic_is_counted();
        installation.assert_sessions_last();
        installation.assert_totals_count(&mut installation.client("cy"));
        installation.assert_short_lives_are_kept();
        installation.assert_holds_go_on();
        installation.assert_begun_step_ups_finish();
        installation.assert_sign_in_finishes();
        installation.assert_enrolments_finish();
        crate::storage::assert_audit_is_whole(&installation.gateway, fact("/checkpoint"));
    }

    #[track_caller]
    fn assert_answer(&self, path: &str) {
        assert_contains(&self.gateway.admin_get(path), &ANSWERS[path], path);
    }

    pub(super) fn assert_records_are_whole(&self, store: &Store) {
        for name in [
            "attempts",
            "fraud/events",
            "fraud/stats",
            "apps/bank/users",
            "tokens",
            "keys",
        ] {
            self.assert_answer(&format!("/v1/{name}"));
        }
        assert_contains(
            &self.new_client().get("/.stepgate/jwks.json").json(),
            fact("/jwks"),
            "the key set",
        );

        let audit = self.gateway.admin_get(&format!(
            "/v1/audit/verify?checkpoint={}",
            text("/checkpoint")
        ));
        assert_contains(
            &audit,
            &json!({"ok": true, "pruned": 0, "erased": fact("/audit/erased")}),
            "the audit trail",
        );
        assert!(
            audit["checkpoints"].as_u64() >= fact("/audit/checkpoints").as_u64(),
            "{audit}"
        );

        let whoami = |token| {
            Client::new(self.gateway.admin).with("Authorization", &format!("Bearer {token}"))
        };
        let ada = whoami(text("/token")).get("/v1/session").expect(200).json();
        assert_contains(
            &ada,
            &json!({"name": "ada", "role": "fraud_analyst", "apps": ["bank"]}),
            "a token",
        );
        whoami(text("/revoked_token"))
            .get("/v1/session")
            .expect(401);

        assert_eq!(
            self.gateway
                .admin_get(&format!("/v1/decisions/{}", text("/decision")))["user"],
            "cy"
        );
        store.explain(text("/decision")).is(0, "grocer");
        let labels = self
            .gateway
            .owner()
            .get("/v1/fraud/labels")
            .expect(200)
            .json();
        assert_eq!(labels["label"], "fraud");

        assert_eq!(
            self.app.wait_for("/alerts").json()["event"]["rule"],
            "not_me"
        );
        assert_eq!(
            self.app.wait_for("/screen/feedback").json()["action"],
            "screened"
        );
    }

    /// The cluster has one payment more than the folder, so that route is left out.
    fn assert_traffic_is_counted(&self) {
        let path = "/v1/overview?from=2021-03-01&to=2021-03-01";
        let routes = |overview: &Value| -> Value {
            overview["routes"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|route| route["name"] != "pay")
                .cloned()
                .collect()
        };
        assert_contains(
            &routes(&self.gateway.admin_get(path)),
            &routes(&ANSWERS[path]),
            path,
        );
    }

    /// After a restore, when each may have been sent since the backup.
    pub(super) fn assert_open_holds_were_ended(&self) {
        for written in ANSWERS[HOLDS]["items"].as_array().unwrap() {
            let mut expected = written.clone();
            if ["pending", "in_review", "verified"]
                .iter()
                .any(|open| written["state"] == *open)
            {
                expected["state"] = json!("outcome_unknown");
                expected
                    .as_object_mut()
                    .unwrap()
                    .retain(|name, _| name != "cause" && name != "changed_at");
            }
            let path = format!("{HOLDS}/{}", written["id"].as_str().unwrap());
            assert_contains(&self.gateway.admin_get(&path), &expected, &path);
        }
        release(&mut self.client("ann"), "verified", "/upload?to=box").expect(409);
    }

    fn assert_sessions_last(&self) {
        let refusal = |name, status| {
            self.client(name)
                .post("/transfer", "amount=5000")
                .expect(status)
                .json()
        };
        assert_eq!(refusal("signed_out", 403)["code"], "unknown-user");
        assert_eq!(refusal("eve", 403)["code"], "denied");
        assert_eq!(refusal("bob", 429)["code"], "locked");
        self.client("laptop").get("/statements").expect(200);
        assert_eq!(self.app.wait_for("/statements").header("cookie"), None);
    }

    pub(super) fn assert_totals_count(&self, cy: &mut Client) {
        cy.post("/pay", "amount=100&to=landlord").expect(200);
        // The policy gives each fact a bit. The total of 30 days is the only one that lapses.
        let expected = match self.clock {
            Clock::Real => "13",
            Clock::SetBack { .. } => "15",
        };
        assert_eq!(
            self.app.wait_for("/pay").header("stepgate-score"),
            Some(expected)
        );
    }

    fn assert_short_lives_are_kept(&self) {
        let mut ann = self.client("ann");
        let mut console =
            Client::new(self.gateway.admin).with("Stepgate-Csrf", text("/console_csrf"));
        console.cookies = self.client("console").cookies;
        let from = |address| {
            Request::post("/transfer")
                .form("amount=1")
                .header("X-Forwarded-For", address)
        };

        let fresh = ann.post("/profile", "");
        let answer = release(&mut ann, "answered", "/wire");
        // The hold was announced, so this sends no mail.
        assert_eq!(ann.post("/deploy", "version=7").hold(), hold("email"));
        let mailed = ann.step(
            hold("email"),
            "email",
            &json!({"code": fact("/mailed_code")}),
        );
        let session = console.get("/v1/session");
        let far_from_japan = self.client("kei").send(from(LONDON));
        let statuses =
            [&fresh, &answer, &mailed, &session, &far_from_japan].map(|answer| answer.status);
        if matches!(self.clock, Clock::Real) {
            return assert_eq!(statuses, [401, 409, 403, 401, 200]);
        }
        assert_eq!(statuses, [200, 201, 200, 200, 401]);
        assert_eq!(answer.text(), "wired");
        self.client("kei").send(from(SAPPORO)).expect(200);
    }

    fn assert_holds_go_on(&self) {
        let mut ann = self.client("ann");
        for (name, status) in [
            ("released", 409),
            ("outcome_unknown", 409),
            ("failed", 410),
            ("cancelled", 410),
            ("expired", 410),
        ] {
            assert_eq!(
                release(&mut ann, name, "/transfer").expect(status).json()["state"],
                name
            );
        }

        release(&mut ann, "verified", "/upload?to=box").expect(200);
        let sent = self.app.wait_for("/upload?to=box");
        assert_eq!(sent.body, b"\x00\xff\r\nbytes");
        assert_eq!(
            [sent.header("x-request-note"), sent.header("stepgate-user")],
            [Some("kept"), Some("ann")]
        );
        release(&mut ann, "verified", "/upload?to=box").expect(409);

        for (name, target, body) in [
            ("in_review", "/transfer", "amount=50001"),
            ("screened", "/screened", "a=1"),
        ] {
            release(&mut ann, name, target).expect(401);
            let review = format!("{HOLDS}/{}/review", hold(name));
            self.gateway
                .admin("POST", &review, &json!({"action": "approve"}))
                .expect(200);
            release(&mut ann, name, target).expect(200);
            assert_eq!(self.app.wait_for(target).text(), body);
        }
        assert_eq!(
            self.app.count("/screen/assess"),
            0,
            "the engine's answer was on the hold"
        );

        let mut keeps_no_cookie = self.client("ann");
        keeps_no_cookie.cookies.retain(|name, _| name == "SID");
        assert_eq!(
            keeps_no_cookie.post("/transfer", "amount=5006").hold(),
            hold("first_visit")
        );
    }

    fn assert_begun_step_ups_finish(&self) {
        let mut ann = self.client("ann");
        // A state that the hold does not know would get a redirect.
        ann.get(&format!(
            "/.stepgate/oidc/callback?error=access_denied&state={}",
            text("/sso_state")
        ))
        .expect(403);
        ann.step(
            hold("passkey"),
            "passkey",
            &json!({"credential": fact("/passkey_assertion")}),
        )
        .expect(200);
        release(&mut ann, "passkey", "/transfer").expect(200);

        assert_eq!(
            ann.get(&format!("/.stepgate/holds/{}", hold("face")))
                .json()["check"]["status"],
            "open"
        );
        self.app.answer(outside("done"));
        let (event, time) = (
            json!({"id": "s1"}).to_string(),
            real_time() - self.clock.seconds_behind(),
        );
        let key = hmac::Key::new(hmac::HMAC_SHA256, b"not-a-secret");
        let signature = format!(
            "t={time},v1={}",
            hex::encode(hmac::sign(&key, format!("{time}.{event}").as_bytes()))
        );
        let webhook =
            Request::post("/.stepgate/webhooks/face").header("Webhook-Signature", &signature);
        self.new_client()
            .send(webhook.typed("application/json", event))
            .expect(200);
        until("the face check to pass", || {
            ann.state(hold("face")) == "verified"
        });

        let mut stranger = self.client("stranger");
        stranger
            .step(hold("anonymous"), "totp", &self.code(TOTP_SECRET))
            .expect(200);
        release(&mut stranger, "anonymous", "/reset").expect(200);
        assert_eq!(self.app.wait_for("/reset").text(), "name=ann");
    }

    fn assert_sign_in_finishes(&self) {
        let mut laptop = self.client("laptop");
        laptop
            .step(
                hold("sign_in"),
                "recovery",
                &json!({"code": fact("/spent_recovery_code")}),
            )
            .expect(403);
        laptop
            .step(
                hold("sign_in"),
                "recovery",
                &json!({"code": fact("/recovery_codes/0")}),
            )
            .expect(200);
        assert_eq!(
            release(&mut laptop, "sign_in", "/login")
                .expect(302)
                .header("location"),
            Some("/home")
        );
        laptop.post("/transfer", "amount=1").expect(200);
        let sent = self.app.wait_for("/transfer");
        assert_eq!(sent.header("stepgate-user"), Some("ann"));
        assert_eq!(sent.header("cookie"), Some("SID=withheld-0123456789abcdef"));
    }

    fn assert_enrolments_finish(&self) {
        let mut ann = self.client("ann");
        ann.post_json(
            &format!("{ACCOUNT}/add-totp"),
            &self.code(text("/new_totp")),
        )
        .expect(303);
        assert!(
            self.inbox
                .mail(0)
                .contains("An authenticator app was added")
        );
        let passkey = json!({"name": "Phone", "credential": fact("/new_passkey")});
        ann.post_json(&format!("{ACCOUNT}/add-passkey"), &passkey)
            .expect(303);
        assert_eq!(
            self.gateway.admin_get("/v1/apps/bank/users/ann")["passkeys"],
            json!(["Laptop", "Phone"])
        );

        let mut dee = self.new_client();
        dee.post("/login", "user=dee").expect(302);
        let unlock = dee.send(Request::get(ACCOUNT).navigation()).hold();
        dee.step(&unlock, "invitation", &json!({"code": fact("/invitation")}))
            .expect(200);
    }
}
