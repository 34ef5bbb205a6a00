//! `stepgate users import`.

use std::fs;

use serde_json::{Value, json};

use crate::support::{BANK, Gateway, Mock, totp};

const SECRET: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";

/// The exit code, and all that was printed.
fn import(gateway: &Gateway, file: impl AsRef<[u8]>, flags: &[&str]) -> (i32, String) {
    fs::write(gateway.path("users"), file).unwrap();
    let ran = gateway.run(&[&["users", "import", "users"], flags].concat());
    (ran.code, ran.out + &ran.err)
}

fn users(gateway: &Gateway) -> Vec<Value> {
    gateway.admin_get("/v1/apps/bank/users")["items"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn an_imported_secret_passes_a_step_up() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    let file = format!("user,email,totp_secret\nAnn,ann@example.com,{SECRET}\n");
    assert_eq!(
        import(&gateway, file, &[]),
        (0, "Added 1 and updated 0.\n".to_owned())
    );
    let mut ann = gateway.client_of("ann");
    let hold = ann.post("/transfer", "amount=5000").hold();
    ann.totp(&hold, &totp(SECRET, 0)).expect(200);
}

#[test]
fn a_spreadsheet_updates_what_it_names_and_leaves_the_rest() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    let first = json!({"user": "zoë", "totp_secret": SECRET, "provider_ids": {"palm": "p1"}});
    assert_eq!(import(&gateway, first.to_string(), &[]).0, 0);
    let sheet = b"Staff;;;;\r\n\r\nUser Name;E-Mail;TOTP Secret;provider_ids.face;Team\r\nZo\xeb;z@example.com;;f1;Tax\r\n;;;;\r\n";
    let (code, said) = import(&gateway, sheet, &[]);
    assert!(
        code == 0 && said.contains("Added 0 and updated 1") && said.contains("`Team` is not used"),
        "{said}"
    );
    let zoe = &users(&gateway)[0];
    assert_eq!(
        json!([zoe["user"], zoe["email"], zoe["totp"], zoe["providers"]]),
        json!(["zoë", "z@example.com", true, ["face", "palm"]])
    );
}

#[test]
fn one_bad_row_imports_nothing_and_all_are_named_together() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    let file = "user,email,totp_secret\nann,a@example.com,\nbob,bob at home,\nANN,b@example.com,\ncy,,hunter2!\n";
    let faults = [
        "line 3: `email` is not valid",
        "line 4: the user `ann` is also on line 2",
        "line 5: `totp_secret`",
    ];
    let (code, said) = import(&gateway, file, &[]);
    assert!(
        code == 1 && faults.iter().all(|fault| said.contains(fault)) && !said.contains("hunter2"),
        "{said}"
    );
    let (_, said) = import(
        &gateway,
        format!("{file},d@example.com,\n1.23457E+15,,\n"),
        &[],
    );
    assert!(
        said.contains("line 6: `user` is missing")
            && said.contains("rounded")
            && said.contains("5 row(s)"),
        "{said}"
    );
    assert_eq!(import(&gateway, "user\nann\nbob,extra\n", &[]).0, 1);
    assert!(users(&gateway).is_empty());
}

#[test]
fn a_dry_run_counts_and_changes_nothing() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    gateway.enrol("ann");
    let before = users(&gateway);
    let said = import(
        &gateway,
        "user,email\nann,a@example.com\nbob,b@example.com\n",
        &["--dry-run", "--app", "bank"],
    );
    assert_eq!(
        said,
        (
            0,
            "Would add 1 and update 1. Nothing was changed.\n".to_owned()
        )
    );
    assert_eq!(users(&gateway), before);
}

#[test]
fn the_api_undoes_the_rows_before_a_bad_one() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    let body = json!({"users": [{"user": "ann", "email": "a@example.com"}, {"user": "zed", "email": "none"}]});
    let refused = gateway
        .admin("POST", "/v1/apps/bank/import", &body)
        .expect(400);
    assert!(
        refused.text().contains("line 2: `email`"),
        "{}",
        refused.text()
    );
    assert!(users(&gateway).is_empty());
}
