//! What stops a node from starting, and how it connects.

use std::net::TcpListener;

use super::node;
use crate::services::{PASSWORD, PgBouncer, Port, Postgres, Security, authority};
use crate::support::{BANK, Gateway, MASTER_KEY, Mock, Stores};

const OTHER_KEY: &str = "CAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAg=";

#[track_caller]
fn refuses(url: &str, key: &str, cause: &str) {
    let builder = Gateway::with(BANK)
        .upstream("http://127.0.0.1:9")
        .args(&["--store-timeout", "2s"]);
    let ran = builder
        .env("STEPGATE_POSTGRES", url)
        .env("STEPGATE_MASTER_KEY", key)
        .refusal();
    let is_discreet = [PASSWORD, "hunter", MASTER_KEY, OTHER_KEY]
        .iter()
        .all(|secret| !ran.err.contains(secret));
    assert!(
        ran.code != 0 && ran.err.lines().count() == 1 && ran.err.contains(cause) && is_discreet,
        "{url}\n{ran:?}"
    );
}

#[test]
fn a_wrong_url_a_missing_key_and_an_absent_server_each_get_one_line() {
    let (closed, silent) = (Port::reserve(), TcpListener::bind("127.0.0.1:0").unwrap());
    let at = |port: u16| format!("postgres://u:hunter2@127.0.0.1:{port}/db");
    let url = at(closed.number());
    for (url, cause) in [
        (url.replace("postgres:", "mysql:"), "expected postgres://"),
        (url.replace("hunter2", "p@hunter2"), "%40"),
        (url.replace("/db", "hunter/db"), "`port`"),
        ("postgres://u:hunter2@/db".to_owned(), "no host"),
        (format!("{url}?sslmode=hunter"), "sslmode is one of"),
        (format!("{url}?sslmode=verify-ca"), "sslrootcert"),
        (
            format!("{url}?sslrootcert=hunter.pem"),
            "cannot read its sslrootcert",
        ),
        (format!("{url}?pasword=hunter2"), "`pasword`"),
        (url.clone(), "refused"),
        (at(silent.local_addr().unwrap().port()), "no answer within"),
    ] {
        refuses(&url, MASTER_KEY, cause);
    }
    refuses(&url, "", "needs STEPGATE_MASTER_KEY");
    refuses(&url, "hunter2", "32 bytes");
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn another_master_key_a_newer_schema_and_a_narrow_encoding_each_get_one_line() {
    let (app, database) = (Mock::app(), Postgres::shared().database());
    drop(node(&Stores::of(&database), BANK, &app));
    refuses(&database.url(), OTHER_KEY, "the master key does not open");
    database.query("INSERT INTO schema_version VALUES (99)");
    refuses(&database.url(), MASTER_KEY, "schema version 99");
    refuses(
        &format!("{}_missing", database.url()),
        MASTER_KEY,
        "does not exist",
    );
    let narrow = format!(
        "{}_latin OWNER stepgate ENCODING LATIN1 LOCALE 'C' TEMPLATE template0",
        database.name
    );
    Postgres::shared().query(&format!("CREATE DATABASE {narrow}"));
    refuses(&format!("{}_latin", database.url()), MASTER_KEY, "UTF8");
    refuses(
        &format!("{}?sslmode=require", database.url()),
        MASTER_KEY,
        "does not support TLS",
    );
}

#[test]
#[ignore = "needs PostgreSQL, PgBouncer and Redis"]
fn each_sslmode_checks_what_it_says_and_a_wrong_password_gets_one_line() {
    let (app, server) = (Mock::app(), Postgres::start(Security::FULL));
    let (database, pooler, folder) = (
        server.database(),
        PgBouncer::start(&server),
        tempfile::tempdir().unwrap(),
    );
    let (url, ca, other) = (database.url(), authority(), folder.path().join("other.pem"));
    std::fs::write(
        &other,
        rcgen::generate_simple_self_signed(["other".to_owned()])
            .unwrap()
            .cert
            .pem(),
    )
    .unwrap();
    let (bare, ca, other) = (
        url.split_once('?').unwrap().0,
        ca.display(),
        other.display(),
    );
    let misnamed = bare.replace("127.0.0.1", "db.test") + "?hostaddr=127.0.0.1";
    for url in [
        url.clone(),
        pooler.url(&database),
        bare.to_owned(),
        format!("{bare}?sslmode=require"),
        format!("{misnamed}&sslmode=verify-ca&sslrootcert={ca}"),
    ] {
        node(&Stores::at(&url), BANK, &app).enrol("ann");
    }
    for (url, cause) in [
        (
            url.replace(PASSWORD, "hunter2"),
            "password authentication failed",
        ),
        (format!("{bare}?sslmode=disable"), "no encryption"),
        (format!("{bare}?sslmode=verify-full"), "UnknownIssuer"),
        (
            format!("{bare}?sslmode=verify-ca&sslrootcert={other}"),
            "UnknownIssuer",
        ),
        (
            format!("{bare}?sslmode=require&sslrootcert={other}"),
            "UnknownIssuer",
        ),
        (
            format!("{misnamed}&sslmode=verify-full&sslrootcert={ca}"),
            "not valid for name",
        ),
    ] {
        refuses(&url, MASTER_KEY, cause);
    }
}
