//! Passkeys. No page shows a challenge, so a new one is told by its taking an earlier one's place.

use serde_json::{Value, json};

use super::account::{self, ACCOUNT, unlocked};
use super::authenticator::Authenticator;
use super::site::Site;
use super::step_up::step;
use super::{Trial, check};
use crate::support::{Client, Request};

fn add(body: &Value) -> Request {
    Request::post(&format!("{ACCOUNT}/add-passkey")).json(body)
}

/// Starts to add the passkey, and gives the request that ends that.
fn registration(client: &mut Client, key: &Authenticator) -> Request {
    let options = client.send(add(&json!({}))).expect(200).json();
    add(&json!({"name": "phone", "credential": key.create(&options)}))
}

/// A new user with a passkey, on the open account page.
fn enrolled(site: &Site, user: &str) -> (Client, Authenticator) {
    let (mut client, key) = (unlocked(site, user), Authenticator::new());
    let request = registration(&mut client, &key);
    client.send(request).expect(303);
    (client, key)
}

/// A new user, their hold, and the right answer to its challenge.
fn challenged(site: &Site, user: &str) -> (Client, String, Value) {
    let (mut client, key) = enrolled(site, user);
    let hold = client.post("/transfer", "amount=5000").hold();
    let options = client.step(&hold, "passkey", &json!({})).expect(200).json();
    (client, hold, json!({"credential": key.get(&options)}))
}

fn answer(hold: &str, assertion: &Value) -> Request {
    Request::post(&format!("/.stepgate/holds/{hold}/passkey")).json(assertion)
}

#[test]
fn asking_to_add_a_passkey() {
    check(200, |site, user| {
        let mut client = unlocked(site, user);
        let earlier = registration(&mut client, &Authenticator::new());
        Trial::new(client, add(&json!({}))).then(earlier)
    });
}

#[test]
fn adding_a_passkey() {
    check(303, |site, user| {
        let mut client = unlocked(site, user);
        let request = registration(&mut client, &Authenticator::new());
        Trial::new(client, request).then_again()
    });
}

#[test]
fn removing_a_passkey() {
    check(303, |site, user| {
        let (client, key) = enrolled(site, user);
        account::step(client, "remove-passkey", &format!("id={}", key.id()))
    });
}

#[test]
fn asking_for_a_challenge() {
    check(200, |site, user| {
        let (client, hold, earlier) = challenged(site, user);
        step(client, &hold, "passkey", &json!({})).then(answer(&hold, &earlier))
    });
}

#[test]
fn a_right_assertion() {
    check(200, |site, user| {
        let (client, hold, right) = challenged(site, user);
        Trial::new(client, answer(&hold, &right)).then_again()
    });
}

#[test]
fn a_wrong_assertion_that_spends_the_challenge() {
    check(403, |site, user| {
        let (client, hold, right) = challenged(site, user);
        let wrong = Authenticator::new().get(&json!({"publicKey": {"challenge": "AAAA"}}));
        step(client, &hold, "passkey", &json!({"credential": wrong})).then(answer(&hold, &right))
    });
}
