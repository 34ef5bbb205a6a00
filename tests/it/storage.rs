//! Copying, backing up and restoring an installation.

mod backups;
mod full_disk;
mod master_key;
mod moving;
mod release_0_1;
mod rewinding;
mod upgrade;

use std::path::Path;
use std::process::Command;

use serde_json::json;
use tempfile::{NamedTempFile, TempDir};

use crate::services::{Database, Postgres, Redis, Security};
use crate::support::{Client, Gateway, Message, Mock, Request, eventually, transfer, until};

const KEY: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";
const OTHER_KEY: &str = "AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=";
const MASTER: &str = "STEPGATE_MASTER_KEY";

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  medium: { score: 60, verify: [totp, recovery], fresh_for: 60m }
  high: { score: 75, verify: [totp, recovery], fresh_for: 0s }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: new_payee, when: first_seen(fields.to_account), score: 10 }
      - { name: barred, when: fields.to_account == "barred", then: deny, event: high }
  - { action: profile, match: POST /profile, at_least: medium }
"#;

/// Where an installation is kept. It outlives the gateways on it.
struct Store {
    folder: TempDir,
    postgres: Option<Database>,
    redis: Option<Redis>,
}

/// How a command ended, and all that it printed.
#[derive(Debug)]
struct Said(i32, String);

impl Said {
    fn by(command: &mut Command) -> Self {
        let printed = NamedTempFile::new().unwrap();
        let file = || printed.as_file().try_clone().unwrap();
        let mut child = command.stdout(file()).stderr(file()).spawn().unwrap();
        let read = || String::from_utf8_lossy(&std::fs::read(printed.path()).unwrap()).into_owned();
        let status = eventually("the command to end", || {
            if read().contains("listening") {
                child.kill().unwrap();
            }
            child.try_wait().unwrap()
        });
        Self(status.code().unwrap_or(-1), read())
    }

    #[track_caller]
    fn is(self, code: i32, words: &str) {
        assert!(self.0 == code && self.1.contains(words), "{self:?}");
        assert!(
            !self.1.contains(KEY) && !self.1.contains(OTHER_KEY),
            "{self:?}"
        );
    }
}

impl Store {
    fn embedded() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            postgres: None,
            redis: None,
        }
    }

    fn postgres_only() -> Self {
        Self {
            postgres: Some(Postgres::shared().database()),
            ..Self::embedded()
        }
    }

    fn cluster() -> Self {
        Self {
            redis: Some(Redis::start(Security::NONE)),
            ..Self::postgres_only()
        }
    }

    fn file(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    fn flags(&self) -> Vec<String> {
        let Some(postgres) = &self.postgres else {
            return vec![format!("--state={}", self.file("state"))];
        };
        let redis = self
            .redis
            .iter()
            .map(|redis| format!("--redis={}", redis.url()));
        redis
            .chain([format!("--postgres={}", postgres.url())])
            .collect()
    }

    #[track_caller]
    fn start(&self, app: &Mock) -> Gateway {
        self.start_with(POLICY, KEY, app)
    }

    /// An empty key is none.
    #[track_caller]
    fn start_with(&self, policy: &str, key: &str, app: &Mock) -> Gateway {
        let flags = self.flags();
        let flags: Vec<_> = flags.iter().map(String::as_str).collect();
        Gateway::with(policy)
            .upstream(&app.url())
            .args(&flags)
            .env(MASTER, key)
            .start()
    }

    fn command(&self, args: &[&str], env: &[(&str, &str)]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
        command
            .current_dir(self.folder.path())
            .env_clear()
            .env(MASTER, KEY)
            .envs(env.iter().copied());
        command.args(args).args(self.flags());
        command
    }

    fn run(&self, args: &[&str]) -> Said {
        self.run_with(args, &[])
    }

    fn run_with(&self, args: &[&str], env: &[(&str, &str)]) -> Said {
        Said::by(&mut self.command(args, env))
    }

    /// Opens a decision's sealed fields.
    fn explain(&self, decision: &str) -> Said {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
        command.env_clear().env(MASTER, KEY).envs(
            self.postgres
                .iter()
                .map(|it| ("STEPGATE_POSTGRES", it.url())),
        );
        Said::by(command.args([
            "explain",
            "--decision",
            decision,
            "--state",
            &self.file("state"),
        ]))
    }

    /// What a gateway says that should not start.
    fn refusal(&self, key: &str) -> Said {
        std::fs::write(
            self.file("app.yaml"),
            POLICY.replace("{upstream}", "http://127.0.0.1:1"),
        )
        .unwrap();
        let any = "127.0.0.1:0";
        let args = ["run", "app.yaml", "--listen", any, "--admin-listen", any];
        self.run_with(&args, &[(MASTER, key)])
    }

    fn wait_for_node(&self) {
        until("a node to report", || {
            self.postgres
                .iter()
                .all(|it| it.query("SELECT COUNT(*) FROM nodes").trim() != "0")
        });
    }

    #[track_caller]
    fn backup(&self, name: &str) -> String {
        self.run(&["backup", name]).is(0, "Wrote");
        self.file(name)
    }
}

/// The same device of `ann`, at another gateway.
fn follow(ann: &Client, gateway: &Gateway) -> Client {
    ann.clone().at(gateway).clone()
}

#[track_caller]
fn verified(gateway: &Gateway, ann: &mut Client, amount: u32) -> String {
    let held = ann.send(transfer(&format!("amount={amount}")));
    gateway.verify(ann, "ann", &held)
}

fn release(ann: &mut Client, hold: &str) -> Message {
    ann.send(Request::post("/transfer").header("Stepgate-Hold", hold))
}

/// Whether the history has the payee. Asking teaches it.
#[track_caller]
fn knows(ann: &mut Client, app: &Mock, payee: &str) -> bool {
    ann.send(transfer(&format!("amount=5&to_account={payee}")))
        .expect(200);
    app.last().header("stepgate-score") == Some("0")
}

#[track_caller]
fn assert_audit_is_whole(gateway: &Gateway, through: &serde_json::Value) {
    let verdict = gateway.admin_get(&format!(
        "/v1/audit/verify?checkpoint={}",
        through.as_str().unwrap()
    ));
    assert_eq!(verdict["ok"], true, "{verdict}");
}

fn checkpoint(gateway: &Gateway) -> serde_json::Value {
    gateway
        .admin("POST", "/v1/audit/checkpoints", &json!({}))
        .expect(200)
        .json()["checkpoint"]
        .take()
}

fn mode(path: impl AsRef<Path>) -> u32 {
    std::os::unix::fs::PermissionsExt::mode(&std::fs::metadata(path).unwrap().permissions()) & 0o777
}
