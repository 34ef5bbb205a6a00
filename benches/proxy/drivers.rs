//! The programs that send the load: wrk and h2load flat out, and `stepgate load` at a fixed rate.
//! One driver serves every proxy in a comparison, so that all get the same bytes.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::gateway::{self, Gateway};
use crate::http::AGENT;
use crate::stage::{Server, Stage};
use crate::users::{Ask, Crowd, User};

const IN_FLIGHT: usize = 32;
/// A prime, so that a walk meets every user, but not in the order in which they lie in memory.
const STRIDE: usize = 7919;

pub(crate) struct Wrk {
    script: PathBuf,
    users: usize,
    /// Each run goes on from the user at which the last one stopped.
    sent: Cell<usize>,
}

impl Wrk {
    pub(crate) fn new(stage: &Stage, ask: Ask, users: &[User]) -> Self {
        let requests = users
            .iter()
            .map(|user| format!("{:?}", ask.by(user)))
            .collect();
        Self::with_script(stage, requests, users.len(), "all[user + 1]")
    }

    pub(crate) fn for_crowd(stage: &Stage, ask: Ask, crowd: &Crowd) -> Self {
        let halves = |user: &User| {
            let request = ask.by(user);
            let (before, after) = request.split_once('#').unwrap();
            format!("{{{before:?}, {after:?}}}")
        };
        let requests = crowd.patterns("#").iter().map(halves).collect();
        Self::with_script(
            stage,
            requests,
            crowd.count,
            "all[user % #all + 1][1] .. user .. all[user % #all + 1][2]",
        )
    }

    fn with_script(stage: &Stage, all: Vec<String>, users: usize, pick: &str) -> Self {
        let script = format!(
            "local all, n = {{{}}}, 0
             function init(args) n = tonumber(args[1]) end
             function request() n = n + 1; local user = n * {STRIDE} % {users}; return {pick} end",
            all.join(",\n")
        );
        Self {
            script: stage.write(&stage.unused(".lua"), script),
            users,
            sent: Cell::new(0),
        }
    }

    /// Gives the number of requests that were answered, all of them with success. With several
    /// servers, each walks through all the users, so that a user's requests alternate between them.
    pub(crate) fn run(&self, servers: &[&Server], seconds: usize) -> f64 {
        let start = |(place, server): (usize, &&Server)| {
            let first = self.sent.get() + place * self.users / servers.len();
            spawn(
                Command::new("wrk")
                    .args([
                        "-t1",
                        &format!("-c{}", IN_FLIGHT / servers.len()),
                        &format!("-d{seconds}s"),
                    ])
                    .args(["--timeout", "30s", "-s"])
                    .arg(&self.script)
                    .args([
                        &format!("http://127.0.0.1:{}", server.port),
                        "--",
                        &first.to_string(),
                    ]),
            )
        };
        let running: Vec<_> = servers.iter().enumerate().map(start).collect();
        let answered = running
            .into_iter()
            .map(|wrk| count_before(" requests in ", wrk))
            .sum();
        self.sent.set(self.sent.get() + answered as usize);
        answered
    }
}

/// As [`Wrk::run`], over TLS 1.3 with one cipher for all, and HTTP/2.
pub(crate) fn h2load(server: &Server, ask: Ask, user: &User, seconds: usize) -> f64 {
    let mut command = Command::new("h2load");
    command.args([
        "-c8",
        &format!("-m{}", IN_FLIGHT / 8),
        &format!("-D{seconds}"),
        "--npn-list=h2",
    ]);
    command.args([
        "--tls13-ciphers=TLS_AES_128_GCM_SHA256",
        "-H",
        ":authority: 127.0.0.1",
    ]);
    command.args(["-H", &format!("user-agent: {AGENT}"), "-H", "accept: */*"]);
    for (name, value) in &user.headers {
        command.args(["-H", &format!("{}: {value}", name.to_lowercase())]);
    }
    command.arg(format!(
        "https://127.0.0.1:{}{}",
        server.tls_port,
        ask.line.trim_start_matches("GET ")
    ));
    count_before(" 2xx, 0 3xx, 0 4xx, 0 5xx", spawn(&mut command))
}

fn spawn(command: &mut Command) -> Child {
    let child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()))
}

fn finish(child: Child) -> String {
    let output = child.wait_with_output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{out}{err}");
    out
}

fn count_before(marker: &str, child: Child) -> f64 {
    let report = finish(child);
    let has_failures = report.contains("Non-2xx")
        || report.contains("Socket errors")
        || (report.contains(" failed, ") && !report.contains(" 0 failed, 0 errored"));
    let count = report
        .split_once(marker)
        .and_then(|(before, _)| before.split_whitespace().next_back()?.parse().ok());
    count
        .filter(|count| *count > 0.0 && !has_failures)
        .unwrap_or_else(|| panic!("{report}"))
}

/// `stepgate load`, which fails the benchmark if any request fails.
pub(crate) struct Load(Command);

/// A file for [`Load::by_users`].
pub(crate) fn sessions(stage: &Stage, users: &[User]) -> PathBuf {
    let line = |(number, user): (usize, &User)| {
        let headers: Value = user.headers.iter().cloned().collect();
        format!(
            "{}\n",
            json!({"user": format!("user{number}"), "headers": headers})
        )
    };
    stage.write(
        &stage.unused(".jsonl"),
        users.iter().enumerate().map(line).collect::<String>(),
    )
}

impl Load {
    pub(crate) fn to(servers: &[&Server]) -> Self {
        let mut command = Command::new(gateway::binary());
        command.args([
            "load",
            "http://127.0.0.1",
            "--yes",
            "--json",
            "--timeout",
            "60s",
        ]);
        command.args(["-H", &format!("User-Agent: {AGENT}"), "-H", "Accept: */*"]);
        command.args(
            servers
                .iter()
                .map(|server| format!("--connect=127.0.0.1:{}", server.port)),
        );
        Self(command)
    }

    pub(crate) fn by_users(mut self, sessions: &Path) -> Self {
        self.0.arg("--sessions").arg(sessions);
        self
    }

    /// `kind` is `unguarded` or `scored`.
    pub(crate) fn sending(mut self, kind: &str, per_second: f64, ask: Ask) -> Self {
        self.0
            .args([format!("--{kind}"), per_second.to_string(), ask.text()]);
        self
    }

    pub(crate) fn stepping_up(mut self, gateway: &Gateway, per_second: f64, ask: Ask) -> Self {
        self.0
            .arg(format!("--admin=127.0.0.1:{}", gateway.server.admin_port));
        self.0.env("STEPGATE_ADMIN_TOKEN", gateway::ADMIN_TOKEN);
        self.sending("step-up", per_second, ask)
    }

    /// Gives its report.
    pub(crate) fn run(mut self, warm_up_millis: usize, millis: usize) -> Value {
        self.0.args([
            format!("--warm-up={warm_up_millis}ms"),
            format!("--duration={millis}ms"),
        ]);
        serde_json::from_str(&finish(spawn(&mut self.0))).unwrap()
    }
}
