//! What a rule's expression comes to: true, false, or unknown.

use super::User;
use crate::util::clock::{DAY, HOUR, MINUTE};

fn user_with_rule(when: &str) -> User {
    User::new(
        "emulator: { score: 1 }",
        &format!("{{ name: rule, when: '{when}', score: 1 }}"),
    )
}

fn truth(when: &str, amount: &str, to: &str) -> Option<bool> {
    user_with_rule(when)
        .pay_to(amount, to)
        .reasons
        .first()
        .map_or(Some(false), |reason| (!reason.doubted).then_some(true))
}

#[test]
fn decimals_are_exact() {
    for (when, amount) in [
        ("fields.amount + 0.2 == 0.3", "0.1"),
        ("fields.amount * 3 == 3.3", "1.10"),
        ("fields.amount / 2 == 2.5 && fields.amount % 2 == 1", "5"),
        ("fields.amount > 9007199254740992", "9007199254740993"),
        (
            "fields.amount < 0.10000000000000000001 && -fields.amount > -0.10000000000000000001",
            "0.1",
        ),
        (
            "fields.amount == 1e3 && fields.amount in [1000.0, 5]",
            "1000",
        ),
    ] {
        assert_eq!(truth(when, amount, ""), Some(true), "{when}");
    }
}

#[test]
fn what_cannot_be_told_is_unknown_unless_the_rest_settles_it() {
    for (when, amount, expected) in [
        ("fields.amount > 5", "x", None),
        ("!(fields.amount > 5)", "x", None),
        ("fields.amount > 5 && false", "x", Some(false)),
        ("fields.amount > 5 || true", "x", Some(true)),
        ("fields.amount > 5 ? false : false", "x", None),
        ("[1, 2].exists(n, n == fields.amount)", "x", None),
        ("has(fields.amount)", "x", Some(true)),
        ("1 / fields.amount > 5", "0", None),
        (
            "fields.amount * fields.amount < 0",
            "9999999999999999999999999",
            None,
        ),
    ] {
        assert_eq!(truth(when, amount, ""), expected, "{when}");
    }
}

#[test]
fn a_text_that_matches_only_when_tidied_is_unknown() {
    for when in [
        r#"fields.to == "Acme""#,
        "fields.to in lists.payees",
        r#"fields.to.startsWith("Ac")"#,
    ] {
        let results =
            ["Acme", "ACME", " Acme", "A\u{200b}cme", "Bolt"].map(|to| truth(when, "1", to));
        assert_eq!(
            results,
            [Some(true), None, None, None, Some(false)],
            "{when}"
        );
    }
    assert_eq!(
        truth(
            r#"fields.to.lowerAscii().without("[^a-z]").matches("^acme$")"#,
            "1",
            "A-C-M-E"
        ),
        Some(true)
    );
}

#[test]
fn facts_describe_the_user_the_network_and_the_local_time() {
    let mut user = user_with_rule(
        r#"user.new && user.name == "ann" && device.new && network.new && network.ip in lists.office
           && place.country == "GB" && place.new_country && time.hour == 9 && time.weekday == 1 && !signals.emulator"#,
    );
    assert_eq!([user.go("GB", 0).fires(), user.fires()], [true, false]);
    let mut user = user_with_rule(
        "user.age_days == 3 && device.age_days == 3 && user.requests == 1 && !network.new",
    );
    assert_eq!([user.fires(), user.wait(DAY * 3).fires()], [false, true]);
}

#[test]
fn a_window_includes_this_request_and_drops_what_is_too_old() {
    let mut user = user_with_rule(r#"sum(fields.amount, "24h") > 20"#);
    assert_eq!(
        [
            user.fires(),
            user.wait(HOUR).fires(),
            user.wait(HOUR * 22).fires()
        ],
        [false, false, true]
    );
    assert!(!user.wait(HOUR * 2).fires());
    let mut user = user_with_rule(r#"count("30d") > 2 && count("1m") == 1"#);
    assert_eq!(
        [1, 14, 15, 16].map(|days| user.wait(DAY * days).fires()),
        [false, false, true, false]
    );
}

#[test]
fn distinct_and_first_seen_remember_values() {
    let mut user = user_with_rule(r#"distinct(fields.to, "1h") > 2"#);
    assert_eq!(
        ["a", "b", "a", "c"].map(|to| user.wait(MINUTE).pay_to("1", to).score),
        [0, 0, 0, 1]
    );
    assert_eq!(user.wait(HOUR).pay_to("1", "d").score, 0);
    let mut user = user_with_rule(r#"first_seen(fields.to, "7d")"#);
    assert_eq!(
        [0, 6, 6, 7].map(|days| user.wait(DAY * days).fires()),
        [true, false, false, true]
    );
}

#[test]
fn a_total_since_the_last_step_up_starts_again_at_one() {
    let mut user = User::new(
        "",
        r#"{ name: low_value, when: 'sum(fields.amount, "since_step_up") > 20', score: 60 }"#,
    );
    assert_eq!(
        [(); 3].map(|()| user.wait(DAY * 40).fires()),
        [false, false, true]
    );
    user.release("10");
    assert_eq!([(); 3].map(|()| user.fires()), [false, false, true]);
}

#[test]
fn an_amount_that_could_not_be_read_leaves_its_total_unknown_for_the_window() {
    let mut user = User::new(
        "",
        r#"{ name: daily, when: 'sum(fields.amount, "24h") > 100', score: 60 }"#,
    );
    user.release("lots");
    assert!(user.wait(HOUR).pay("1").reasons[0].doubted);
    assert!(!user.wait(DAY).fires());
}
