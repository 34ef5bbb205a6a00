//! Webhooks for new events.

use aws_lc_rs::hmac;

use super::{POLICY, only_event, pay_mule, rig_with, text};
use crate::support::{Mock, Reply, stepgate, until};

const SECRET: &str = "sixteen or more characters";

#[test]
fn an_alert_is_signed_filtered_retried_and_plain_text_in_slack() {
    let hooks = Mock::start(|_| Reply::new(503));
    let policy = format!(
        "{POLICY}alerts:
  siem: {{ url: {url}/siem, secret: {SECRET}, at_least: low, rules: [mule] }}
  chat: {{ url: {url}/chat, format: slack }}",
        url = hooks.url()
    );
    let rig = rig_with(&policy, &[]);
    pay_mule(&rig, "bo");
    hooks.wait_for("/siem");
    hooks.answer(|_| Reply::new(200));
    rig.gateway
        .client_of("<!channel>")
        .post("/transfer", "amount=1&to=barred")
        .expect(403);
    until("the second try", || hooks.count("/siem") > 1);
    let chat = hooks.wait_for("/chat").json();
    assert!(
        text(&chat["text"]).ends_with("(critical): barred on transfer by &lt;!channel&gt;"),
        "{chat}"
    );

    for alert in hooks.requests_to("/siem") {
        assert_eq!(
            alert.json()["event"]["id"],
            only_event(&rig, "user=bo")["id"]
        );
        let (time, tag) = alert
            .header("stepgate-signature")
            .unwrap()
            .strip_prefix("t=")
            .unwrap()
            .split_once(",v1=")
            .unwrap();
        let key = hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes());
        hmac::verify(
            &key,
            format!("{time}.{}", alert.text()).as_bytes(),
            &hex::decode(tag).unwrap(),
        )
        .unwrap();
    }
}

#[test]
fn a_json_alert_needs_a_secret() {
    let folder = tempfile::tempdir().unwrap();
    let policy = POLICY.replace("{upstream}", "http://127.0.0.1:1")
        + "alerts: { siem: { url: https://siem.example } }";
    std::fs::write(folder.path().join("app.yaml"), policy).unwrap();
    let ran = stepgate(folder.path(), &["check", "app.yaml"]);
    assert!(
        ran.code == 1 && ran.err.contains("the key `secret` is missing"),
        "{ran:?}"
    );
}
