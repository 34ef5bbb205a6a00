//! The page on which people manage their factors.

use serde_json::json;

use super::site::Site;
use super::{Trial, check};
use crate::support::{Client, Request, totp};

pub(super) const ACCOUNT: &str = "/.stepgate/account";

pub(super) fn unlocked(site: &Site, user: &str) -> Client {
    let mut client = site.signed_in(user);
    let held = client.get(ACCOUNT);
    site.gateway.verify(&mut client, user, &held);
    client
}

/// The text after the first `start`, up to `end`.
pub(super) fn between<'a>(page: &'a str, start: &str, end: char) -> &'a str {
    page.split_once(start).unwrap().1.split(end).next().unwrap()
}

pub(super) fn step(client: Client, name: &str, form: &str) -> Trial {
    Trial::new(
        client,
        Request::post(&format!("{ACCOUNT}/{name}")).form(form),
    )
}

#[test]
fn opening_the_page() {
    check(303, |site, user| {
        Trial::new(site.signed_in(user), Request::get(ACCOUNT))
    });
}

#[test]
fn leaving_a_hold_to_enrol() {
    check(303, |site, user| {
        let (client, hold) = site.held(user);
        Trial::new(
            client,
            Request::post(&format!("/.stepgate/holds/{hold}/enrol")).json(&json!({})),
        )
    });
}

#[test]
fn asking_for_a_new_authenticator() {
    check(303, |site, user| {
        step(unlocked(site, user), "start-totp", "")
    });
}

#[test]
fn adding_an_authenticator() {
    check(303, |site, user| {
        let mut client = unlocked(site, user);
        client
            .post(&format!("{ACCOUNT}/start-totp"), "")
            .expect(303);
        let page = client.get(ACCOUNT).expect(200).text();
        let secret = between(&page, "id=\"totp-secret\">", '<');
        step(client, "add-totp", &format!("code={}", totp(secret, 0)))
    });
}

#[test]
fn removing_an_authenticator() {
    check(303, |site, user| {
        step(unlocked(site, user), "remove-totp", "")
    });
}

#[test]
fn making_recovery_codes() {
    check(200, |site, user| {
        step(unlocked(site, user), "new-codes", "")
    });
}

#[test]
fn closing_the_page() {
    check(303, |site, user| step(unlocked(site, user), "close", ""));
}
