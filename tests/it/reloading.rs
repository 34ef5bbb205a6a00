//! A saved policy comes into force, and a broken one never does.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::places::{self, LONDON, SAMPLE};
use crate::support::{BANK, Gateway, Mock, Request, Rig, transfer, until};

const POLICY: &str = "policies/app.yaml";

/// The policy, with large transfers starting at `limit`.
fn limited(rig: &Rig, limit: u32) -> String {
    rig.gateway
        .fill(&BANK.replace(">= 1000", &format!(">= {limit}")))
}

/// Waits for a limit that is lower than the one before.
#[track_caller]
fn wait_for_limit(rig: &mut Rig, limit: u32) {
    until("the new limit", || {
        rig.ann.post("/transfer", &format!("amount={limit}")).status == 401
    });
    rig.passes(transfer(&format!("amount={}", limit - 1)));
}

#[track_caller]
fn wait_for_fault(rig: &mut Rig, words: &str) {
    until(words, || {
        rig.gateway.admin_get("/v1/policy")["error"]
            .to_string()
            .contains(words)
    });
    rig.gateway.wait_for_log(words);
    rig.holds(transfer("amount=5000"));
    rig.holds(Request::new("DELETE", "/account"));
}

#[test]
fn each_swap_of_a_config_map_loads() {
    let mut rig = Rig::new(BANK);
    let folder = rig.gateway.path("policies");
    for limit in [900, 800, 700, 600] {
        let version = format!("..{limit}");
        fs::create_dir(folder.join(&version)).unwrap();
        fs::write(folder.join(&version).join("app.yaml"), limited(&rig, limit)).unwrap();
        symlink(&version, folder.join("..next")).unwrap();
        fs::rename(folder.join("..next"), folder.join("..data")).unwrap();
        if limit == 900 {
            fs::remove_file(folder.join("app.yaml")).unwrap();
            symlink("..data/app.yaml", folder.join("app.yaml")).unwrap();
        }
        wait_for_limit(&mut rig, limit);
    }
}

#[test]
fn each_way_of_saving_loads_and_an_editors_leavings_do_not() {
    let mut rig = Rig::new(BANK);
    for leaving in [
        ".app.yaml.swp",
        "app.yaml~",
        "app.yaml.bak",
        ".#app.yaml",
        "#app.yaml#",
    ] {
        fs::write(rig.gateway.path("policies").join(leaving), "not: [a policy").unwrap();
    }
    for limit in [900, 800, 700] {
        fs::write(
            rig.gateway.path("policies/app.yaml.tmp"),
            limited(&rig, limit),
        )
        .unwrap();
        fs::rename(
            rig.gateway.path("policies/app.yaml.tmp"),
            rig.gateway.path(POLICY),
        )
        .unwrap();
        wait_for_limit(&mut rig, limit);
    }
    assert_eq!(rig.gateway.metric(&["reloads", "error"]), 0.0);
    fs::write(rig.gateway.path(POLICY), limited(&rig, 600)).unwrap();
    wait_for_limit(&mut rig, 600);
    fs::remove_file(rig.gateway.path(POLICY)).unwrap();
    wait_for_fault(&mut rig, "the file is missing");
    fs::write(rig.gateway.path(POLICY), limited(&rig, 500)).unwrap();
    wait_for_limit(&mut rig, 500);
}

#[test]
fn an_empty_broken_or_half_written_file_keeps_the_last_good_policy() {
    let mut rig = Rig::new(BANK);
    let (version, next) = (rig.gateway.policy_version(), limited(&rig, 900));
    let half = &next[..next.find("  - { action: export").unwrap()];
    for (text, words) in [
        ("", "the file is empty"),
        (half, "has lost its ending"),
        (
            &next.replace("rules:", "rulez:"),
            "app.yaml:17:5: unknown key `rulez`",
        ),
        ("routes: [", "not valid YAML"),
    ] {
        fs::write(rig.gateway.path(POLICY), text).unwrap();
        wait_for_fault(&mut rig, words);
        assert_eq!(rig.gateway.policy_version(), version);
    }
    assert!(rig.gateway.metric(&["reloads", "policy", "error"]) >= 4.0);
    fs::write(rig.gateway.path(POLICY), format!("{half}...\n")).unwrap();
    wait_for_limit(&mut rig, 900);
    rig.passes(Request::get("/export"));
    until("the fault to clear", || {
        rig.gateway.admin_get("/v1/policy")["error"].is_null()
    });
}

#[test]
fn no_request_or_hold_is_lost_to_a_reload() {
    let mut rig = Rig::new(BANK);
    let (held, is_done) = (
        rig.stops(transfer("amount=5000"), 401),
        AtomicBool::new(false),
    );
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let mut ann = rig.ann.clone();
            let requests = (0..2000).take_while(|_| !is_done.load(SeqCst));
            requests
                .map(|_| ann.post("/transfer", "amount=5").expect(200))
                .count()
        });
        [900, 800, 700]
            .into_iter()
            .for_each(|limit| rig.gateway.reload(&limited(&rig, limit)));
        is_done.store(true, SeqCst);
        assert_eq!(traffic.join().unwrap(), rig.app.count("/transfer"));
    });
    rig.gateway.pass(&mut rig.ann, "ann", &held).expect(200);
}

#[test]
fn a_broken_file_does_not_hold_up_another_apps_policy() {
    let mut rig = Rig::new(BANK);
    let shop = limited(&rig, 1000)
        .replace("app: bank", "app: shop")
        .replace("app.test", "shop.test");
    fs::write(rig.gateway.path("policies/shop.yaml"), shop).unwrap();
    let mut customer = rig.gateway.client().with("Host", "shop.test");
    until("the new app", || customer.get("/").status == 200);
    fs::write(rig.gateway.path("policies/shop.yaml"), "routes: [").unwrap();
    wait_for_fault(&mut rig, "shop.yaml");
    fs::write(rig.gateway.path(POLICY), limited(&rig, 900)).unwrap();
    wait_for_limit(&mut rig, 900);
    customer.get("/export").expect(403);
}

#[test]
fn a_damaged_place_database_keeps_the_last_good_one() {
    let (app, whole) = (Mock::app(), places::database(SAMPLE));
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .file("geo/city.mmdb", &whole)
        .args(&["--geoip", "geo/city.mmdb"]);
    let mut rig = Rig::of(gateway.start(), app);
    let place = |rig: &mut Rig| {
        rig.holds(Request::get("/export").header("X-Forwarded-For", LONDON))["place"].take()
    };
    fs::write(rig.gateway.path("geo/city.mmdb"), &whole[..whole.len() / 2]).unwrap();
    rig.gateway.wait_for_log("keeping the last good one");
    assert_eq!(place(&mut rig), "London, GB");
    fs::write(
        rig.gateway.path("geo/city.mmdb"),
        places::database(&[places::Network {
            city: "Leeds",
            ..SAMPLE[0]
        }]),
    )
    .unwrap();
    until("the new database", || place(&mut rig) == "Leeds, GB");
}
