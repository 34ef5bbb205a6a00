//! The built binary, running in a folder of its own.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};

use aws_lc_rs::hmac;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Client, Message, Mock, PATIENCE, Request, Stores, eventually, until};

const ADMIN_TOKEN: &str = "owner-token-for-tests";
const BASE32: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";

/// What a command printed, and how it ended.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

/// Runs a command in `folder`, with no gateway.
pub(crate) fn stepgate(folder: &Path, args: &[&str]) -> Ran {
    finish(command(folder).args(args))
}

fn command(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
    command.current_dir(folder).env_clear().stdin(Stdio::null());
    command.envs(std::env::var_os("LLVM_PROFILE_FILE").map(|file| ("LLVM_PROFILE_FILE", file)));
    command
}

fn finish(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran {
        code: output.status.code().unwrap_or(-1),
        out,
        err,
    }
}

/// The code of a base32 secret, `steps` half-minutes from now (RFC 6238).
pub(crate) fn totp(secret: &str, steps: i64) -> String {
    code_at(secret, step_now() + steps)
}

fn step_now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 / 30
}

fn code_at(secret: &str, step: i64) -> String {
    let digits = secret
        .bytes()
        .map(|digit| BASE32.iter().position(|&own| own == digit).unwrap());
    let bits: Vec<_> = digits
        .flat_map(|digit| (0..5).rev().map(move |bit| (digit >> bit) as u8 & 1))
        .collect();
    let key: Vec<_> = bits
        .chunks_exact(8)
        .map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit))
        .collect();
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &key),
        &step.to_be_bytes(),
    );
    let at = usize::from(tag.as_ref()[19] & 15);
    format!(
        "{:06}",
        (u32::from_be_bytes(tag.as_ref()[at..at + 4].try_into().unwrap()) & 0x7fff_ffff)
            % 1_000_000
    )
}

/// Paths in flags are relative to the gateway's folder, which has `policies/app.yaml` and `state/`.
pub(crate) struct Builder {
    folder: TempDir,
    policy: String,
    upstream: String,
    args: Vec<String>,
    env: Vec<(String, String)>,
    stores: Option<Stores>,
}

impl Builder {
    /// What stands for `{upstream}` in policies.
    pub(crate) fn upstream(self, url: &str) -> Self {
        Self {
            upstream: url.to_owned(),
            ..self
        }
    }

    /// More flags. One that the harness gives by default is replaced.
    pub(crate) fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|arg| (*arg).to_owned()));
        self
    }

    pub(crate) fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Makes it a node of the cluster that has these stores.
    pub(crate) fn on(self, stores: &Stores) -> Self {
        Self {
            stores: Some(stores.clone()),
            ..self
        }
    }

    pub(crate) fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    #[track_caller]
    pub(crate) fn start(self) -> Gateway {
        let policy = self.policy.replace("{upstream}", &self.upstream);
        let app = policy
            .lines()
            .find_map(|line| line.strip_prefix("app:"))
            .unwrap_or_default()
            .trim()
            .to_owned();
        let setup = self.file("policies/app.yaml", policy);
        let nowhere = SocketAddr::from(([127, 0, 0, 1], 0));
        let (child, public) = (setup.spawn(), Arc::new(Mutex::new(nowhere)));
        let mut gateway = Gateway {
            app,
            admin: nowhere,
            tls: None,
            public,
            child,
            secrets: Mutex::default(),
            setup,
        };
        gateway.find_ports(0);
        gateway
    }

    /// Runs a gateway that is not meant to start.
    #[track_caller]
    pub(crate) fn refusal(self) -> Ran {
        let policy = self.policy.replace("{upstream}", &self.upstream);
        let setup = self.file("policies/app.yaml", policy);
        let (mut child, deadline) = (setup.spawn(), Instant::now() + PATIENCE / 2);
        until("the gateway to give up", || {
            child.try_wait().unwrap().is_some() || Instant::now() > deadline && child.kill().is_ok()
        });
        let (code, err) = (
            child.wait().unwrap().code(),
            fs::read_to_string(setup.folder.path().join("log")).unwrap(),
        );
        Ran {
            code: code.unwrap_or_else(|| panic!("the gateway did not give up:\n{err}")),
            out: String::new(),
            err,
        }
    }

    fn spawn(&self) -> Child {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.folder.path().join("log"))
            .unwrap();
        let defaults = [
            ["--listen", "127.0.0.1:0"],
            ["--admin-listen", "127.0.0.1:0"],
            ["--trusted-proxy", "127.0.0.1"],
            ["--workers", "2"],
        ];
        let defaults = defaults
            .iter()
            .filter(|[flag, _]| !self.args.iter().any(|arg| arg == flag));
        self.command()
            .args(["run", "policies"])
            .args(defaults.flatten())
            .args(&self.args)
            .stderr(log)
            .spawn()
            .unwrap()
    }

    fn command(&self) -> Command {
        let mut command = command(self.folder.path());
        command.envs(self.stores.iter().flat_map(Stores::env));
        command
            .env("STEPGATE_ADMIN_TOKEN", ADMIN_TOKEN)
            .envs(self.env.iter().cloned());
        command
    }
}

/// Dropping it kills the process, and shows its log if the test is failing.
pub(crate) struct Gateway {
    /// The app that `enrol` and `code` mean: the policy's, unless it is changed.
    pub(crate) app: String,
    pub(crate) admin: SocketAddr,
    pub(crate) tls: Option<SocketAddr>,
    public: Arc<Mutex<SocketAddr>>,
    child: Child,
    /// Each user's TOTP secret, and the last step that was handed out.
    secrets: Mutex<HashMap<String, (String, i64)>>,
    setup: Builder,
}

impl Gateway {
    pub(crate) fn with(policy: &str) -> Builder {
        let (folder, policy) = (TempDir::new().unwrap(), policy.to_owned());
        Builder {
            folder,
            policy,
            upstream: String::new(),
            args: Vec::new(),
            env: Vec::new(),
            stores: Stores::asked_for(),
        }
    }

    #[track_caller]
    pub(crate) fn start(policy: &str, app: &Mock) -> Self {
        Self::with(policy).upstream(&app.url()).start()
    }

    #[track_caller]
    fn find_ports(&mut self, earlier_log: usize) {
        let line = eventually("the gateway to listen", || {
            assert!(
                self.child.try_wait().unwrap().is_none(),
                "the gateway did not start"
            );
            let log = self.log();
            let mut lines = log.split_at(earlier_log).1.split_inclusive('\n');
            lines
                .find(|line| line.contains("listening") && line.ends_with('\n'))
                .map(str::to_owned)
        });
        let addresses = |scheme| -> Vec<SocketAddr> {
            line.split(scheme)
                .skip(1)
                .map(|rest| rest.split([' ', '"']).next().unwrap().parse().unwrap())
                .collect()
        };
        let plain = addresses("http://");
        (*self.public.lock(), self.admin, self.tls) = (
            plain[0],
            plain[plain.len() - 1],
            addresses("https://").pop(),
        );
    }

    pub(crate) fn address(&self) -> SocketAddr {
        *self.public.lock()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.setup.folder.path().join(name)
    }

    /// A client for `app.test`, which goes on working after a restart.
    pub(crate) fn client(&self) -> Client {
        Client::following(Arc::clone(&self.public)).with("Host", "app.test")
    }

    /// A new device of the user whom `X-Remote-User` names.
    pub(crate) fn client_of(&self, user: &str) -> Client {
        self.client().with("X-Remote-User", user)
    }

    /// A client of the admin listener, with the owner's token.
    pub(crate) fn owner(&self) -> Client {
        Client::new(self.admin).with("Authorization", &format!("Bearer {ADMIN_TOKEN}"))
    }

    pub(crate) fn admin(&self, method: &str, path: &str, body: &Value) -> Message {
        self.owner().send(Request::new(method, path).json(body))
    }

    #[track_caller]
    pub(crate) fn admin_get(&self, path: &str) -> Value {
        self.owner().get(path).expect(200).json()
    }

    /// The sum of the samples whose lines hold all of `parts`.
    pub(crate) fn metric(&self, parts: &[&str]) -> f64 {
        let text = self.owner().get("/metrics").expect(200).text();
        let lines = text
            .lines()
            .filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// Runs a command in the gateway's folder, where it finds the admin API by itself.
    pub(crate) fn run(&self, args: &[&str]) -> Ran {
        finish(self.setup.command().args(args))
    }

    /// Gives the user a new TOTP secret, and returns it.
    #[track_caller]
    pub(crate) fn enrol(&self, user: &str) -> String {
        let secret: String = (0..32)
            .map(|_| char::from(BASE32[fastrand::usize(..32)]))
            .collect();
        self.admin(
            "PUT",
            &format!("/v1/apps/{}/users/{user}", self.app),
            &json!({"totp_secret": secret}),
        )
        .expect(200);
        self.secrets
            .lock()
            .insert(user.to_owned(), (secret.clone(), 0));
        secret
    }

    /// A code that has not been used. When the present ones run out, the user gets a new secret.
    pub(crate) fn code(&self, user: &str) -> String {
        if self
            .secrets
            .lock()
            .get(user)
            .is_none_or(|(_, last)| *last > step_now())
        {
            self.enrol(user);
        }
        let mut secrets = self.secrets.lock();
        let (secret, last) = secrets.get_mut(user).unwrap();
        *last = step_now().max(*last + 1);
        code_at(secret, *last)
    }

    /// Verifies the hold that `held` names, and gives its id.
    #[track_caller]
    pub(crate) fn verify(&self, client: &mut Client, user: &str, held: &Message) -> String {
        let hold = held.hold();
        client.totp(&hold, &self.code(user)).expect(200);
        hold
    }

    /// Verifies and releases the hold that `held` names, and gives the answer to the release.
    #[track_caller]
    pub(crate) fn pass(&self, client: &mut Client, user: &str, held: &Message) -> Message {
        let hold = self.verify(client, user, held);
        client.release(&hold)
    }

    /// Renames a new policy into place, and waits until it is in force.
    #[track_caller]
    pub(crate) fn reload(&self, policy: &str) {
        let before = self.policy_version();
        fs::write(self.path("draft"), self.fill(policy)).unwrap();
        fs::rename(self.path("draft"), self.path("policies/app.yaml")).unwrap();
        until("the new policy", || self.policy_version() != before);
    }

    /// The policy with its `{upstream}` filled in.
    pub(crate) fn fill(&self, policy: &str) -> String {
        policy.replace("{upstream}", &self.setup.upstream)
    }

    pub(crate) fn policy_version(&self) -> Value {
        self.admin_get("/v1/policy")["version"].take()
    }

    /// All that the process has logged, across restarts.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) {
        until(&format!("`{text}` in the log"), || {
            self.log().contains(text)
        });
    }

    /// The decision log, the oldest first, once it has `at_least` records.
    #[track_caller]
    pub(crate) fn decisions(&self, at_least: usize) -> Vec<Value> {
        eventually("the decision log", || {
            let files = fs::read_dir(self.path("state/decisions"))
                .unwrap()
                .map(|file| file.unwrap().path());
            let mut files: Vec<_> = files
                .filter(|path| path.extension().is_some_and(|end| end == "jsonl"))
                .collect();
            files.sort();
            let text: String = files
                .iter()
                .filter_map(|path| fs::read_to_string(path).ok())
                .collect();
            let records: Vec<_> = text
                .lines()
                .map(|line| serde_json::from_str(line).ok())
                .collect::<Option<_>>()?;
            (records.len() >= at_least).then_some(records)
        })
    }

    /// The record that a `Stepgate-Decision` header, or a hold's `decision`, names.
    #[track_caller]
    pub(crate) fn decision(&self, id: &str) -> Value {
        eventually("a decision record", || {
            self.decisions(0)
                .into_iter()
                .find(|record| record["id"] == id)
        })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, such as `STOP`.
    pub(crate) fn signal(&self, name: &str) {
        Command::new("sh")
            .args(["-c", &format!("kill -{name} {}", self.pid())])
            .status()
            .unwrap();
    }

    /// SIGKILL.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// SIGTERM, and waits for the drain.
    pub(crate) fn stop(&mut self) -> ExitStatus {
        self.signal("TERM");
        eventually("the gateway to stop", || self.child.try_wait().unwrap())
    }

    /// Starts again on the same state and new ports, after a SIGKILL if it is still running.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.kill();
        let earlier_log = self.log().len();
        self.child = self.setup.spawn();
        self.find_ports(earlier_log);
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "the gateway's log ends:\n{}",
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        }
    }
}
