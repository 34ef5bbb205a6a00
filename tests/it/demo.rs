//! `stepgate demo`, as a newcomer meets it.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::support::{Client, Message, eventually, stepgate, until};

const ANY_PORTS: [&str; 4] = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];

pub(crate) struct Demo {
    child: Child,
    pub(crate) host: String,
    policy: PathBuf,
}

impl Demo {
    pub(crate) fn start(folder: &TempDir, flags: &[&str]) -> Self {
        let output = folder.path().join("output");
        let file = File::create(&output).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
        command
            .current_dir(folder)
            .env_clear()
            .env("TMPDIR", folder.path())
            .arg("demo")
            .args(ANY_PORTS)
            .args(flags);
        let child = command
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        let mut demo = Self {
            child,
            host: String::new(),
            policy: PathBuf::new(),
        };
        let welcome = eventually("the welcome", || {
            let text = fs::read_to_string(&output).unwrap();
            assert!(demo.child.try_wait().unwrap().is_none(), "{text}");
            text.contains("/phone\n").then_some(text)
        });
        demo.host = between(&welcome, "Open     http://", "\n");
        demo.policy = folder.path().join(between(&welcome, "Policy   ", "\n"));
        demo
    }

    fn client(&self) -> Client {
        Client::new(self.host.replace("localhost", "127.0.0.1").parse().unwrap())
            .with("Host", &self.host)
    }

    fn sign_in(&self, user: &str) -> Client {
        let mut client = self.client();
        client
            .post("/login", &format!("username={user}&password=demo"))
            .expect(302);
        client
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
fn between(text: &str, start: &str, end: &str) -> String {
    let (_, rest) = text
        .split_once(start)
        .unwrap_or_else(|| panic!("no `{start}` in {text}"));
    rest.split(end).next().unwrap().to_owned()
}

fn pay(client: &mut Client, amount: &str) -> Message {
    client.post("/transfer", &format!("amount={amount}&to_account=bakery"))
}

fn receipt(client: &mut Client, sent: Message) -> String {
    client
        .get(sent.expect(303).header("location").unwrap())
        .expect(200)
        .text()
}

#[test]
fn a_newcomer_with_no_phone_passes_a_step_up_twice_and_sees_the_token() {
    let folder = TempDir::new().unwrap();
    let demo = Demo::start(&folder, &[]);
    assert!(demo.host.starts_with("localhost:"));
    demo.client()
        .post("/login", "username=alex&password=wrong")
        .expect(403);
    let mut alex = demo
        .sign_in("Alex")
        .with("User-Agent", "HeadlessChrome/120.0");
    let small = pay(&mut alex, "25");
    assert!(receipt(&mut alex, small).contains("No token"));

    for (amount, tier) in [("2500", "high"), ("10000", "critical")] {
        let hold = pay(&mut alex, amount).hold();
        let code = between(&alex.get("/phone").text(), "id=\"code\">", "<");
        alex.totp(&hold, &code).expect(200);
        let sent = alex.release(&hold);
        let page = receipt(&mut alex, sent);
        assert_eq!(between(&page, "<dt>acr</dt><dd>", "<"), tier);
        assert!(page.contains("matches the body"), "{page}");
    }
    assert!(alex.get("/home").text().contains("£237,475.00"));
}

#[test]
fn the_bank_refuses_bad_payments_and_shows_text_as_text() {
    let folder = TempDir::new().unwrap();
    let demo = Demo::start(&folder, &[]);
    let mut odd = demo.sign_in("%3Cb%3E+%C3%A9");
    pay(&mut odd, "0").expect(422);
    odd.post("/transfer", "amount=5&to_account=barred")
        .expect(403);
    let sent = odd.post("/transfer", "amount=5&to_account=%3Ci%3E");
    demo.sign_in("other")
        .get(sent.header("location").unwrap())
        .expect(404);
    assert!(receipt(&mut odd, sent).contains("Sent £5.00 to <bdi>&lt;i&gt;</bdi>"));
    assert!(odd.get("/phone").text().contains("&lt;b&gt; é</bdi></p>"));
}

#[test]
fn an_edit_to_the_policy_is_live_at_once_and_outlasts_a_restart() {
    let folder = TempDir::new().unwrap();
    let demo = Demo::start(&folder, &["--state", "kept"]);
    let edited = fs::read_to_string(&demo.policy)
        .unwrap()
        .replace("== \"barred\"", "== \"bakery\"");
    fs::write(&demo.policy, &edited).unwrap();
    let mut alex = demo.sign_in("alex");
    until("the edit to be live", || {
        pay(&mut alex, "1").head.contains(" 403 ")
    });

    let second = stepgate(
        folder.path(),
        &[&["demo", "--state", "kept"], &ANY_PORTS[..]].concat(),
    );
    assert_eq!(
        (second.code, fs::read_to_string(&demo.policy).unwrap()),
        (1, edited)
    );
    drop(demo);

    let demo = Demo::start(&folder, &["--state", "kept"]);
    let mut other = demo.sign_in("other");
    pay(&mut other, "1").expect(403);
    other
        .post("/transfer", "amount=1&to_account=grocer")
        .expect(303);
}
