//! The detectors on live traffic, with real addresses, devices and headers.

use serde_json::Value;

use crate::places::{
    self, BERLIN, EDINBURGH_V6, JAPAN, LONDON, MANCHESTER, NEW_YORK, Network, PARIS, RELAY, SAMPLE,
    SYDNEY,
};
use crate::support::{BANK, Gateway, Mock, Request, Rig, reasons, transfer};

fn rig_with(signals: &str) -> Rig {
    rig_among(SAMPLE, signals)
}

fn rig_among(entries: &[Network<'_>], signals: &str) -> Rig {
    let app = Mock::app();
    let builder = Gateway::with(&format!("{BANK}signals: {{ {signals} }}")).upstream(&app.url());
    Rig::of(
        builder
            .file("geo/city.mmdb", places::database(entries))
            .args(&["--geoip", "geo/city.mmdb"])
            .start(),
        app,
    )
}

fn from(address: &str) -> Request {
    transfer("amount=5").header("X-Forwarded-For", address)
}

/// The record of a request that passes.
#[track_caller]
fn passed(rig: &mut Rig, request: Request) -> Value {
    let seen = rig.passes(request);
    rig.gateway
        .decision(seen.header("stepgate-decision").unwrap())
}

#[test]
fn impossible_travel_steps_up_and_only_a_verified_trip_moves_the_user() {
    let mut rig = rig_with("impossible_travel: { score: 80 }");
    rig.passes(from(LONDON));
    for _ in 0..2 {
        let hold = rig.holds(from(SYDNEY));
        let evidence = &hold["reasons"][0]["evidence"];
        assert_eq!(
            [&evidence["from"]["place"], &evidence["to"]["place"]],
            ["London, GB", "Sydney, AU"]
        );
        assert_eq!(evidence["to"]["longitude"], 151.21);
        assert!(
            (16_900.0..17_100.0).contains(&evidence["distance_km"].as_f64().unwrap()),
            "{evidence}"
        );
        assert_eq!(
            rig.gateway.decision(hold["decision"].as_str().unwrap())["flag"],
            "fraudulent"
        );
    }
    rig.passes(from(LONDON));
    rig.releases(from(SYDNEY));
    rig.passes(from(SYDNEY));
    rig.holds(from(PARIS));
}

#[test]
fn a_relay_is_its_own_signal_and_does_not_move_the_user() {
    let mut rig = rig_with(
        "impossible_travel: { score: 80 }, country_change: { score: 60 }, anonymous_network: { score: 20 }",
    );
    rig.passes(from(LONDON));
    assert_eq!(
        reasons(&passed(&mut rig, from(RELAY))),
        ["anonymous_network"]
    );
    assert_eq!(passed(&mut rig, from(LONDON))["score"], 0);
    assert_eq!(
        rig.holds(from(NEW_YORK))["reasons"][0]["evidence"]["from"]["place"],
        "London, GB"
    );
}

#[test]
fn a_hold_follows_its_browser_across_address_families() {
    let mut rig = rig_with("impossible_travel: { score: 80 }");
    rig.passes(from(LONDON));
    let held = rig.stops(
        transfer("amount=5000").header("X-Forwarded-For", LONDON),
        401,
    );
    rig.ann.set("X-Forwarded-For", EDINBURGH_V6);
    rig.gateway.pass(&mut rig.ann, "ann", &held).expect(200);
    for address in [EDINBURGH_V6, LONDON, "2001:db8:1:7::9"] {
        rig.passes(from(address));
    }
}

#[test]
fn a_phone_that_flips_between_two_known_networks_is_challenged_once() {
    let mut rig = rig_with("impossible_travel: { score: 80 }, country_change: { score: 60 }");
    rig.passes(from(LONDON));
    assert_eq!(
        reasons(&rig.holds(from(BERLIN))),
        ["impossible_travel", "country_change"]
    );
    rig.releases(from(BERLIN));
    for address in [LONDON, BERLIN, LONDON] {
        rig.passes(from(address));
    }
    rig.gateway.client_of("ann").send(from(BERLIN)).expect(401);
}

#[test]
fn an_address_without_a_record_has_no_distance_and_hides_no_trip() {
    let mut rig = rig_with("impossible_travel: { score: 80 }");
    for address in ["192.168.1.5", LONDON, "192.168.1.5", JAPAN, "fd00::1"] {
        rig.passes(from(address));
    }
    rig.holds(from(SYDNEY));
}

#[test]
fn a_record_with_only_a_country_is_no_trip_within_it_and_hides_none() {
    const SAN_DIEGO: &str = "198.51.100.97";
    const UNITED_STATES: &str = "198.51.100.129";
    let entry = |address, city, position, asn| {
        let position = Some(position);
        Network {
            address,
            prefix: 27,
            country: "US",
            city,
            position,
            asn,
            is_anonymous: false,
        }
    };
    let more = [
        entry(SAN_DIEGO, "San Diego", (32.74, -117.09, 100), 64507),
        entry(UNITED_STATES, "", (37.75, -97.82, 1000), 64508),
    ];
    let mut rig = rig_among(
        &[SAMPLE, &more].concat(),
        "impossible_travel: { score: 80 }",
    );
    rig.passes(from(SAN_DIEGO));
    rig.passes(from(UNITED_STATES));
    assert_eq!(
        rig.holds(from(NEW_YORK))["reasons"][0]["evidence"]["from"]["place"],
        "San Diego, US"
    );

    let mut bob = rig.gateway.client_of("bob");
    rig.gateway.enrol("bob");
    bob.send(from(UNITED_STATES)).expect(200);
    bob.send(from(SYDNEY)).expect(401);
    bob.send(from(SAN_DIEGO)).expect(200);
}

#[test]
fn a_backtest_with_a_country_column_still_has_the_databases_cities() {
    let rig = rig_with("impossible_travel: { score: 80 }");
    let event = |address: &str| format!("2026-01-05T10:00:00Z,ann,{address},curl,transfer,5,GB\n");
    let events = format!(
        "time,user,ip,user_agent,action,amount,country\n{}{}",
        event(LONDON),
        event(MANCHESTER)
    );
    std::fs::write(rig.gateway.path("events.csv"), events).unwrap();
    let ran = rig.gateway.run(&[
        "backtest",
        "policies",
        "events.csv",
        "--geoip",
        "geo/city.mmdb",
        "--format",
        "jsonl",
    ]);
    assert!(
        ran.out
            .lines()
            .nth(1)
            .is_some_and(|line| line.contains("impossible_travel")),
        "{ran:?}"
    );
}

#[test]
fn a_second_device_in_a_new_country_fires_both_device_signals() {
    let mut rig = rig_with("device_switch: { score: 30 }, new_device_and_country: { score: 75 }");
    assert_eq!(passed(&mut rig, from(LONDON))["score"], 0);
    rig.ann = rig.gateway.client_of("ann");
    let hold = rig.holds(from(PARIS));
    assert_eq!(
        (reasons(&hold), hold["score"].as_i64()),
        (vec!["device_switch", "new_device_and_country"], Some(100))
    );
    assert_eq!(reasons(&passed(&mut rig, from(LONDON))), ["device_switch"]);
}

#[test]
fn an_emulator_shows_in_the_agent_or_the_hints_unless_its_network_is_exempt() {
    let mut rig = rig_with(&format!("emulator: {{ score: 80, exempt: [{PARIS}] }}"));
    let chrome = "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 Chrome/126.0.0.0 Mobile Safari/537.36";
    rig.ann.set("User-Agent", chrome);
    rig.passes(from(LONDON).header("Sec-CH-UA-Model", "\"Pixel 8\""));
    rig.holds(from(LONDON).header("Sec-CH-UA-Model", "\"sdk_gphone64_x86_64\""));
    rig.holds(from(LONDON).header("Sec-CH-UA", "\"HeadlessChrome\";v=\"126\""));
    rig.ann
        .set("User-Agent", &chrome.replace("Chrome", "HeadlessChrome"));
    rig.holds(from(LONDON));
    rig.passes(from(PARIS));
}

#[test]
fn rapid_fire_counts_guarded_requests_whether_or_not_they_passed() {
    let mut rig = rig_with("rapid_fire: { score: 60 }");
    (0..10).for_each(|_| drop(rig.passes(Request::get("/public"))));
    rig.holds(transfer("amount=5000"));
    rig.stops(transfer("amount=5&to_account=barred"), 403);
    (0..3).for_each(|_| drop(rig.passes(from(LONDON))));
    assert_eq!(
        rig.holds(from(LONDON))["reasons"][0]["evidence"]["count"],
        6
    );
    rig.gateway.client_of("bob").send(from(LONDON)).expect(200);
}

#[test]
fn failed_step_ups_raise_later_scores() {
    let mut rig = rig_with("failed_step_ups: { score: 60, more_than: 1 }");
    let hold = rig.stops(transfer("amount=5000"), 401).hold();
    rig.ann.totp(&hold, "12345").expect(403);
    rig.passes(from(LONDON));
    rig.ann.totp(&hold, "12345").expect(403);
    assert_eq!(reasons(&rig.holds(from(LONDON))), ["failed_step_ups"]);
}
