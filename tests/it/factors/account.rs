use serde_json::{Value, json};

use super::{POLICY, page, set_email, with_mail};
use crate::support::{Client, Gateway, Mock, Request, totp};

const ACCOUNT: &str = "/.stepgate/account";

fn between<'a>(text: &'a str, start: &str) -> Vec<&'a str> {
    text.split(start)
        .skip(1)
        .map(|rest| rest.split('<').next().unwrap())
        .collect()
}

/// Adds an authenticator on the open account page, and gives its secret.
fn add_totp(client: &mut Client) -> String {
    client
        .post(&format!("{ACCOUNT}/start-totp"), "")
        .expect(303);
    let secret = between(
        &page(client, ACCOUNT).expect(200).text(),
        "id=\"totp-secret\">",
    )[0]
    .to_owned();
    client
        .post(&format!("{ACCOUNT}/add-totp"), "code=wrong")
        .expect(403);
    client
        .post(
            &format!("{ACCOUNT}/add-totp"),
            &format!("code={}", totp(&secret, 0)),
        )
        .expect(303);
    secret
}

fn methods(client: &mut Client, hold: &str) -> Value {
    client.get(&format!("/.stepgate/holds/{hold}")).json()["methods"].clone()
}

#[test]
fn a_session_alone_changes_no_factor() {
    let gateway = Gateway::start(POLICY, &Mock::app());
    gateway.enrol("ann");
    let mut thief = gateway.client_of("ann");
    page(&mut thief, ACCOUNT).expect(303);
    for step in ["start-totp", "remove-totp", "new-codes", "add-passkey"] {
        assert_eq!(
            thief
                .post_json(&format!("{ACCOUNT}/{step}"), &json!({}))
                .expect(403)
                .json()["code"],
            "account-locked"
        );
    }
    assert_eq!(gateway.admin_get("/v1/apps/bank/users/ann")["totp"], true);
    page(&mut gateway.client_of("bob"), ACCOUNT).expect(403);
}

#[test]
fn someone_held_with_no_factor_enrols_and_goes_on() {
    let app = Mock::app();
    let (gateway, inbox) = with_mail(POLICY, &app);
    set_email(&gateway, "ann");
    let mut ann = gateway.client_of("ann");
    let hold = ann
        .get("/export")
        .expect(403)
        .header("stepgate-hold")
        .unwrap()
        .to_owned();
    let unlock = ann.step(&hold, "enrol", &json!({})).hold();
    ann.step(&unlock, "email", &json!({})).expect(200);
    let unlocked = ann
        .step(&unlock, "email", &json!({"code": inbox.code(0)}))
        .expect(200);
    assert_eq!(unlocked.header("stepgate-freshness"), None);
    let foreign = Request::post(&format!("{ACCOUNT}/new-codes"))
        .header("Origin", "http://evil.test")
        .form("");
    ann.send(foreign).expect(403);
    let secret = add_totp(&mut ann);
    assert!(inbox.mail(1).contains("An authenticator app was added"));
    assert_eq!(ann.post(&format!("{ACCOUNT}/close"), "").hold(), hold);
    ann.totp(&hold, &totp(&secret, 1)).expect(200);
    ann.send(Request::get("/export").header("Stepgate-Hold", &hold))
        .expect(200);
    assert_eq!(app.count("/export"), 1);
}

#[test]
fn an_invitation_and_each_recovery_code_work_once() {
    let gateway = Gateway::start(POLICY, &Mock::app());
    let invited: Value =
        serde_json::from_str(&gateway.run(&["users", "invite", "ann", "--json"]).out).unwrap();
    let invitation = json!({"code": invited["code"].as_str().unwrap().to_uppercase()});
    let mut ann = gateway.client_of("ann");
    let unlock = page(&mut ann, ACCOUNT).hold();
    ann.step(&unlock, "invitation", &invitation).expect(200);
    let shown = ann
        .post(&format!("{ACCOUNT}/new-codes"), "")
        .expect(200)
        .text();
    let codes = between(&shown, "<li><code>");
    assert_eq!(codes.len(), 10);

    let mut other = gateway.client_of("ann");
    let again = page(&mut other, ACCOUNT).hold();
    other.step(&again, "invitation", &invitation).expect(403);
    for (payee, status) in [("a", 200), ("b", 403)] {
        let hold = other.post("/pay", &format!("to={payee}")).hold();
        other
            .step(&hold, "recovery", &json!({"code": codes[0]}))
            .expect(status);
    }
    assert!(
        !gateway
            .run(&["users", "export", "ann"])
            .out
            .contains(codes[1])
    );
}

#[test]
fn enrolling_on_the_password_is_for_listed_users_until_its_end_date() {
    let open = |until: &str| format!("{POLICY}enrolment: {{ on_password_until: {until} }}\n");
    let gateway = Gateway::start(&open("2999-01-01"), &Mock::app());
    for user in ["ann", "bob"] {
        gateway
            .admin("PUT", &format!("/v1/apps/bank/users/{user}"), &json!({}))
            .expect(200);
    }
    page(&mut gateway.client_of("ann.other-spelling"), ACCOUNT).expect(403);
    let mut ann = gateway.client_of("ann");
    let unlock = page(&mut ann, ACCOUNT).hold();
    ann.step(&unlock, "password", &json!({})).expect(200);
    add_totp(&mut ann);

    let mut thief = gateway.client_of("ann");
    let unlock = page(&mut thief, ACCOUNT).hold();
    assert_eq!(methods(&mut thief, &unlock), json!(["totp"]));
    thief.step(&unlock, "password", &json!({})).expect(403);
    assert_eq!(
        gateway.admin_get("/v1/apps/bank/users?enrolled=false")["items"][0]["user"],
        "bob"
    );
    gateway.reload(&open("2020-01-01"));
    page(&mut gateway.client_of("bob"), ACCOUNT).expect(403);
}

#[test]
fn the_operator_resets_and_erases_a_user() {
    let (gateway, inbox) = with_mail(POLICY, &Mock::app());
    set_email(&gateway, "ann");
    let secret = gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.post("/pay", "to=landlord");
    let hold = gateway.verify(&mut ann, "ann", &held);
    let exported = gateway.run(&["users", "export", "ann"]).out;
    assert!(
        exported.contains("Pay landlord")
            && exported.contains("ann@app.test")
            && !exported.contains(&secret)
    );

    assert_eq!(gateway.run(&["users", "reset", "ann"]).code, 0);
    ann.release(&hold).expect(410);
    assert!(inbox.mail(0).contains("Support removed"));
    assert_eq!(
        gateway.admin_get("/v1/apps/bank/users/ann")["enrolled"],
        false
    );
    assert_eq!(gateway.run(&["users", "erase", "ann"]).code, 0);
    assert_eq!(gateway.run(&["users", "get", "ann"]).code, 3);
    assert_eq!(gateway.admin_get("/v1/holds?user=ann")["total"], 0);
}

#[test]
fn the_page_follows_the_readers_language_and_the_apps_wording() {
    let look = "page: { name: Acme, colour: \"#ffcc00\", texts: { en: { pending-lead: \"{app} <asks>\" } } }\n";
    let gateway = Gateway::start(&format!("{POLICY}{look}"), &Mock::app());
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let path = format!("/.stepgate/holds/{}", ann.get("/export").hold());
    for (languages, text) in [
        ("fr, de;q=0.8, en;q=0.5", "wartet auf Ihre"),
        ("es-MX", "espera tu"),
        ("ja", "Acme &lt;asks&gt;"),
    ] {
        ann.set("Accept-Language", languages);
        assert!(page(&mut ann, &path).text().contains(text), "{languages}");
    }
    assert!(
        ann.get("/.stepgate/page.css")
            .text()
            .contains("--accent: #ffcc00; --on-accent: #000")
    );
}
