//! Each detector, on both sides of its threshold.

use std::time::Duration;

use super::User;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{FailedAttempt, Flag, Outcome};
use crate::policy::signals::Severity;
use crate::util::clock::{HOUR, MINUTE};

const SECOND: Duration = Duration::from_secs(1);

/// A user who has made one trusted request, at home.
fn known(signals: &str) -> User {
    let mut user = User::new(signals, "");
    assert!(
        !user.go("GB", 0).fires(),
        "{signals} fired on a first request"
    );
    user
}

#[test]
fn travel_is_impossible_over_the_speed_limit_once_both_radii_are_taken_off() {
    for (limit, km, time, fires) in [
        ("", 995, HOUR, false),
        ("", 1005, HOUR, true),
        ("", 9000, HOUR * 10, false),
        ("", 99, Duration::ZERO, false),
        ("", 105, Duration::ZERO, true),
        (", max_speed_kmh: 200", 295, HOUR, false),
        (", max_speed_kmh: 200", 305, HOUR, true),
    ] {
        let mut user = known(&format!("impossible_travel: {{ score: 80{limit} }}"));
        assert_eq!(
            user.wait(time).go("GB", km).fires(),
            fires,
            "{km} km in {time:?}{limit}"
        );
    }
}

#[test]
fn another_device_gets_slack_between_address_families_but_no_free_pass() {
    for (km, fires) in [(600, false), (4000, true)] {
        let mut user = known("impossible_travel: { score: 80 }");
        (user.device, user.address) = (2, "2001:db8::1".parse().unwrap());
        assert_eq!(user.wait(MINUTE).go("GB", km).fires(), fires, "{km} km");
    }
}

#[test]
fn a_relay_excuses_travel_only_where_it_has_a_signal_of_its_own() {
    for (more, fired) in [
        ("", "impossible_travel"),
        (", anonymous_network: { score: 20 }", "anonymous_network"),
    ] {
        let mut user = known(&format!("impossible_travel: {{ score: 80 }}{more}"));
        user.go("CA", 4000).place.is_anonymous = true;
        assert_eq!(user.pay("1").names(), [fired]);
    }
}

#[test]
fn a_device_switch_is_another_device_within_the_window() {
    for (limit, time, fires) in [
        ("", MINUTE * 5, true),
        ("", MINUTE * 5 + SECOND, false),
        (", within: 1h", MINUTE * 59, true),
    ] {
        let mut user = known(&format!("device_switch: {{ score: 30{limit} }}"));
        assert!(!user.fires());
        user.device = 2;
        assert_eq!(user.wait(time).fires(), fires, "{time:?}{limit}");
    }
}

#[test]
fn emulators_are_told_from_ordinary_browsers() {
    for (agent, fires) in [
        (
            "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 HeadlessChrome/126.0 Safari/537.36",
            true,
        ),
        (
            "Dalvik/2.1.0 (Linux; U; Android 9; Android SDK built for x86 Build/PSR1)",
            true,
        ),
        ("Bank/4.2 (iPhone Simulator; iOS 17.0)", true),
        (
            "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
            false,
        ),
        (
            "Mozilla/5.0 (Linux; Android 14; TECNO Phantom X2) AppleWebKit/537.36 Chrome/126.0 Mobile",
            false,
        ),
        ("", false),
    ] {
        let mut user = User::new("emulator: { score: 80 }", "");
        user.agent = Agent::parse(agent, "");
        assert_eq!(user.fires(), fires, "{agent}");
    }
}

#[test]
fn a_device_that_was_reported_is_an_emulator_for_a_day() {
    for (device, time, fires) in [
        (1, HOUR * 23, true),
        (1, HOUR * 24, false),
        (2, HOUR, false),
    ] {
        let mut user = known("emulator: { score: 80 }");
        user.profile
            .note_emulator(device, "virtual camera", user.now);
        assert_eq!(user.wait(time).fires(), fires, "{device} {time:?}");
    }
}

#[test]
fn a_country_change_counts_within_one_session_only() {
    for (session, country, fires) in [
        (1, "FR", true),
        (2, "FR", false),
        (1, "GB", false),
        (1, "", false),
    ] {
        let mut user = known("country_change: { score: 40 }");
        user.session = session;
        assert_eq!(
            user.wait(HOUR).go(country, 400).fires(),
            fires,
            "{session} {country}"
        );
    }
}

#[test]
fn rapid_fire_starts_at_the_sixth_request_in_two_minutes() {
    for (gap, fires) in [(23, true), (24, false)] {
        let mut user = known("rapid_fire: { score: 40 }");
        let fired = [(); 5].map(|()| user.wait(SECOND * gap).fires());
        assert_eq!(fired, [false, false, false, false, fires], "every {gap} s");
    }
    let mut user = known("rapid_fire: { score: 60, more_than: 100, within: 1h }");
    assert_eq!((1..200).find(|_| user.wait(SECOND).fires()), Some(100));
}

#[test]
fn a_new_device_and_country_needs_both() {
    for (device, country, fires) in [
        (2, "FR", true),
        (1, "FR", false),
        (2, "GB", false),
        (2, "", false),
    ] {
        let mut user = known("new_device_and_country: { score: 75 }");
        user.device = device;
        assert_eq!(user.go(country, 400).fires(), fires, "{device} {country}");
    }
}

#[test]
fn a_spike_is_several_times_the_users_own_usual_amount() {
    for (earlier, amount, fires) in [
        (2, "50", false),
        (2, "50.5", true),
        (2, "lots", true),
        (1, "9000", false),
    ] {
        let mut user = known("spending_spike: { score: 60 }");
        assert!((0..earlier).all(|_| !user.fires()));
        assert_eq!(
            user.pay(amount).score > 0,
            fires,
            "{amount} after {earlier}"
        );
    }
}

#[test]
fn recent_failures_count_past_their_limit_and_then_lapse() {
    for (signal, failure, limit) in [
        ("failed_sign_ins", FailedAttempt::SignIn, 3),
        ("failed_step_ups", FailedAttempt::StepUp, 2),
    ] {
        let mut user = known(&format!("{signal}: {{ score: 30 }}"));
        for count in 1..=limit + 1 {
            user.profile.note_failure(&user.app, failure, user.now);
            assert_eq!(user.fires(), count > limit, "{signal} {count}");
        }
        assert!(user.wait(HOUR - SECOND).fires() && !user.wait(SECOND).fires());
    }
}

#[test]
fn each_signal_has_its_severity_flag_and_evidence() {
    for (signal, severity, flag) in [
        (
            "impossible_travel: { score: 1 }",
            Severity::High,
            Flag::Fraudulent,
        ),
        (
            "device_switch: { score: 1 }",
            Severity::Medium,
            Flag::PossiblyFraudulent,
        ),
        ("emulator: { score: 1 }", Severity::High, Flag::Fraudulent),
        (
            "country_change: { score: 1 }",
            Severity::Medium,
            Flag::PossiblyFraudulent,
        ),
        (
            "rapid_fire: { score: 1, more_than: 1 }",
            Severity::Medium,
            Flag::PossiblyFraudulent,
        ),
        (
            "new_device_and_country: { score: 1 }",
            Severity::High,
            Flag::PossiblyFraudulent,
        ),
    ] {
        let [scored, exempt] = [signal, &format!("{signal}, exempt: [office]")].map(|signals| {
            let mut user = known(signals);
            (user.device, user.agent) = (2, Agent::parse("HeadlessChrome/126", ""));
            user.go("AU", 17_000).pay("1")
        });
        assert_eq!(
            (scored.reasons[0].severity, scored.flag),
            (Some(severity), flag),
            "{signal}"
        );
        assert!(
            scored.reasons[0].evidence.is_object() && exempt.reasons.is_empty(),
            "{signal}"
        );
    }
}

#[test]
fn retrying_a_held_request_teaches_nothing() {
    let mut user = known(
        "impossible_travel: { score: 20 }, country_change: { score: 20 }, new_device_and_country: { score: 35 }",
    );
    let before = user.profile.clone();
    user.go("AU", 17_000).device = 2;
    for _ in 0..5 {
        let scored = user.wait(MINUTE).pay("1");
        assert_eq!((scored.outcome, scored.score), (Outcome::StepUp, 75));
    }
    assert_eq!(user.profile, before);
    user.release("1");
    assert!(!user.fires());
}
