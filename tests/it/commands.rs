//! The commands that set a gateway up and look after it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::proxying::tls;
use crate::support::{BANK, Client, Gateway, Mock, Request, Rig, stepgate, totp, transfer};

const ANY_PORTS: [&str; 4] = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];

fn policy() -> String {
    BANK.replace("{upstream}", "http://127.0.0.1:3000")
}

#[test]
fn init_writes_a_policy_that_checks_and_never_overwrites_one() {
    let folder = TempDir::new().unwrap();
    assert_eq!(stepgate(folder.path(), &["init"]).code, 0);
    let checked = stepgate(folder.path(), &["check", "policies"]);
    assert!(
        checked.code == 0 && checked.out.contains("app: ok"),
        "{checked:?}"
    );
    fs::write(folder.path().join("policies/app.yaml"), "mine").unwrap();
    let again = stepgate(folder.path(), &["init"]);
    assert!(
        again.code == 1 && again.err.contains("already exists"),
        "{again:?}"
    );
    assert_eq!(
        fs::read_to_string(folder.path().join("policies/app.yaml")).unwrap(),
        "mine"
    );
}

const KNOWN_APPS: [&str; 4] = ["wordpress", "redmine", "phpmyadmin", "dokuwiki"];

#[test]
fn init_writes_each_known_apps_policy_with_cases_that_pass() {
    let folder = TempDir::new().unwrap();
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("policies/examples");
    for app in KNOWN_APPS {
        for args in [
            &["init", "--for", app, app][..],
            &["check", app],
            &["test", app],
        ] {
            let ran = stepgate(folder.path(), args);
            assert_eq!(ran.code, 0, "{args:?}: {ran:?}");
        }
        for file in [format!("{app}.yaml"), format!("{app}.test.yaml")] {
            let written = fs::read_to_string(folder.path().join(app).join(&file)).unwrap();
            assert_eq!(written, fs::read_to_string(examples.join(file)).unwrap());
        }
    }
}

#[test]
fn init_writes_nothing_for_an_unknown_app_or_beside_a_file_of_the_same_name() {
    let folder = TempDir::new().unwrap();
    let unknown = stepgate(folder.path(), &["init", "--for", "drupal", "."]);
    let lists_all = KNOWN_APPS.iter().all(|app| unknown.err.contains(app));
    assert!(unknown.code != 0 && lists_all, "{unknown:?}");

    let cases = folder.path().join("redmine.test.yaml");
    fs::write(&cases, "mine").unwrap();
    let taken = stepgate(folder.path(), &["init", "--for", "redmine", "."]);
    assert!(
        taken.code == 1 && taken.err.contains("redmine.test.yaml already exists"),
        "{taken:?}"
    );
    assert_eq!(fs::read_to_string(cases).unwrap(), "mine");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn check_and_run_report_every_mistake_with_its_place() {
    let folder = TempDir::new().unwrap();
    fs::write(
        folder.path().join("p.yaml"),
        policy()
            .replace("fields.amount", "fields.amonut")
            .replace("hold:", "hodl:"),
    )
    .unwrap();
    for args in [
        &["check", "p.yaml"][..],
        &[&["run", "p.yaml"][..], &ANY_PORTS].concat(),
    ] {
        let ran = stepgate(folder.path(), args);
        let parts = [
            "p.yaml:9:1",
            "did you mean `hold`?",
            "p.yaml:18:30",
            "did you mean `amount`?",
            "2 mistake",
        ];
        assert!(
            ran.code == 1 && parts.iter().all(|part| ran.err.contains(part)),
            "{ran:?}"
        );
    }
    let missing = stepgate(folder.path(), &["check", "none.yaml"]);
    assert!(
        missing.code == 1 && missing.err.contains("the file is missing"),
        "{missing:?}"
    );
}

#[test]
fn a_policy_saved_on_windows_is_the_same_policy() {
    let folder = TempDir::new().unwrap();
    let check = |bytes: &[u8]| {
        fs::write(folder.path().join("p.yaml"), bytes).unwrap();
        let ran = stepgate(folder.path(), &["check", "p.yaml"]);
        assert_eq!(ran.code, 0, "{ran:?}");
        ran.out
    };
    let text = policy().replace("Send", "Überweise");
    let (plain, marked) = (
        check(text.as_bytes()),
        format!("\u{feff}{}", text.replace('\n', "\r\n")),
    );
    let wide =
        |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect::<Vec<_>>();
    for bytes in [
        marked.clone().into_bytes(),
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
        wide(u16::to_le_bytes)[2..].into(),
    ] {
        assert_eq!(check(&bytes), plain);
    }
}

#[test]
fn check_and_the_log_name_the_signals_that_cannot_fire() {
    let signals = "signals: { impossible_travel: { score: 80 }, emulator: { score: 80 } }";
    let gateway = Gateway::start(&format!("{BANK}{signals}"), &Mock::app());
    let checked = gateway.run(&["check", "policies"]);
    for text in [&checked.err, &gateway.log()] {
        assert!(
            text.contains("--geoip database: impossible_travel") && !text.contains("emulator"),
            "{text}"
        );
    }
    assert_eq!(checked.code, 0);
}

#[test]
fn cert_makes_a_pair_that_the_gateway_serves() {
    let folder = TempDir::new().unwrap();
    assert_eq!(stepgate(folder.path(), &["cert", "app.test"]).code, 0);
    let certs = folder.path().join("certs");
    assert_eq!(
        certs
            .join("app.test.key")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    let flags = [
        "--tls-listen",
        "127.0.0.1:0",
        "--certs",
        certs.to_str().unwrap(),
    ];
    let gateway = Gateway::with(&policy()).args(&flags).start();
    tls::served(
        &gateway,
        &fs::read_to_string(certs.join("app.test.crt")).unwrap(),
        "app.test",
    );
}

#[test]
fn users_and_holds_are_managed_from_the_terminal() {
    let mut rig = Rig::new(BANK);
    let enrolled = rig.gateway.run(&["users", "enrol", "Ann"]).out;
    assert!(
        enrolled.contains('█') && enrolled.contains("otpauth://totp/bank:ann?"),
        "{enrolled}"
    );
    let secret = enrolled
        .lines()
        .find_map(|line| line.strip_prefix("Secret: "))
        .unwrap();
    let hold = rig
        .stops(transfer("amount=5000&to_account=%1B[2J"), 401)
        .hold();
    rig.ann.totp(&hold, &totp(secret, 0)).expect(200);
    let shown = rig.gateway.run(&["users", "get", "ann", "--json"]).out;
    assert!(
        serde_json::from_str::<Value>(&shown).unwrap()["totp"] == true && !shown.contains(secret),
        "{shown}"
    );

    let listed = rig.gateway.run(&["holds", "list"]).out;
    assert!(
        listed.contains(&hold) && listed.contains("verified") && !listed.contains('\x1b'),
        "{listed}"
    );
    for (args, code) in [
        (["holds", "approve", &hold], 6),
        (["holds", "cancel", &hold], 0),
        (["users", "get", "nobody"], 3),
    ] {
        assert_eq!(rig.gateway.run(&args).code, code, "{args:?}");
    }
    rig.ann.release(&hold).expect(410);
}

#[test]
fn the_admin_api_needs_its_token_and_names_bad_input() {
    let mut rig = Rig::new(BANK);
    for path in ["/healthz", "/readyz", "/metrics"] {
        Client::new(rig.gateway.admin).get(path).expect(200);
    }
    Client::new(rig.gateway.admin).get("/v1/holds").expect(401);
    rig.gateway
        .owner()
        .with("Authorization", "Bearer wrong")
        .get("/v1/holds")
        .expect(401);
    assert_eq!(rig.passes(Request::get("/v1/holds")).target, "/v1/holds");
    for (field, value) in [
        ("totp_secret", "short"),
        ("email", "a@b.test\r\nBcc: c@d.test"),
        ("emial", "a@b.test"),
    ] {
        let answer = rig
            .gateway
            .admin("PUT", "/v1/apps/bank/users/ann", &json!({field: value}));
        assert!(
            matches!(answer.status, 400 | 422) && answer.text().contains(field),
            "{answer:?}"
        );
    }
    rig.gateway
        .admin("PUT", "/v1/apps/none/users/ann", &json!({}))
        .expect(404);
    rig.holds(transfer("amount=5000"));
    assert_eq!(rig.gateway.admin_get("/v1/holds")["total"], 1);
    assert_eq!(
        rig.gateway.metric(&["decisions", "transfer", "step_up"]),
        1.0
    );
}

#[test]
fn a_state_folder_opens_for_one_process_and_its_own_key() {
    let key = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
    let mut gateway = Gateway::with(&policy())
        .env("STEPGATE_MASTER_KEY", key)
        .start();
    let run = [&["run", "policies"][..], &ANY_PORTS].concat();
    let second = gateway.run(&run);
    assert!(
        second.code == 1 && second.err.contains("another stepgate process"),
        "{second:?}"
    );
    gateway.kill();
    let keyless = stepgate(&gateway.path(""), &run);
    assert!(
        keyless.code == 1 && keyless.err.contains("STEPGATE_MASTER_KEY"),
        "{keyless:?}"
    );
    fs::write(gateway.path("state/master.key"), key.replace('M', "N")).unwrap();
    let wrong = stepgate(&gateway.path(""), &run);
    assert!(wrong.code == 1 && wrong.err.contains("key"), "{wrong:?}");
}
