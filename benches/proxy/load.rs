//! The requests, and the programs that send them. Every proxy gets the same bytes.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use crate::places;
use crate::servers::{Proxy, Stage};

const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
const FORM: &str = "application/x-www-form-urlencoded";

pub(crate) struct Work {
    pub(crate) name: &'static str,
    /// A wrk script that cycles through the requests. Without one, h2load runs over TLS.
    script: Option<PathBuf>,
}

impl Work {
    /// `users` are the header lines of each signed-in user.
    pub(crate) fn all(stage: &Stage, users: &[String]) -> Vec<Self> {
        let wrk = |name: &'static str, line: &str, media: &str, body: &str| {
            let requests = users.iter().map(|user| format!("{:?}", request(line, user, media, body)));
            let script = format!(
                "local all, n = {{{}}}, 0\nfunction request() n = n % #all + 1; return all[n] end",
                requests.collect::<Vec<_>>().join(",\n")
            );
            Self { name, script: Some(stage.write(&format!("{name}.lua"), script)) }
        };
        vec![
            wrk("unguarded GET", "GET /accounts/overview", "", ""),
            wrk(
                "scored form POST",
                "POST /transfer",
                FORM,
                "amount=12.50&to_account=GB29NWBK60161331926819&memo=lunch",
            ),
            wrk(
                "scored JSON POST",
                "POST /transfer",
                "application/json",
                r#"{"amount":12.50,"to_account":"GB29NWBK60161331926819","memo":"lunch"}"#,
            ),
            wrk("1 MB download", "GET /download", "", ""),
            Self { name: "TLS with HTTP/2", script: None },
        ]
    }

    /// Gives the number of requests that were answered, all of them with success.
    pub(crate) fn run(&self, proxy: &Proxy, seconds: usize) -> f64 {
        let mut command = Command::new("taskset");
        command.args(["-c", "0"]);
        let marker = match &self.script {
            Some(script) => {
                command
                    .args(["wrk", "-t1", "-c32", &format!("-d{seconds}s"), "-s"])
                    .arg(script)
                    .arg(format!("http://127.0.0.1:{}", proxy.port));
                " requests in "
            }
            None => {
                command.args([
                    "h2load",
                    "-c8",
                    "-m4",
                    &format!("-D{seconds}"),
                    &format!("https://127.0.0.1:{}/accounts/overview", proxy.tls_port),
                ]);
                " 2xx, 0 3xx, 0 4xx, 0 5xx"
            }
        };
        let report = String::from_utf8(command.output().unwrap().stdout).unwrap();
        assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
        let (before, _) = report
            .split_once(marker)
            .unwrap_or_else(|| panic!("are wrk and h2load (nghttp2-client) installed?\n{report}"));
        before.split_whitespace().next_back().unwrap().parse().unwrap()
    }
}

fn request(line: &str, headers: &str, media: &str, body: &str) -> String {
    let framing = if body.is_empty() {
        String::new()
    } else {
        format!("Content-Type: {media}\r\nContent-Length: {}\r\n", body.len())
    };
    format!("{line} HTTP/1.1\r\nHost: 127.0.0.1\r\nUser-Agent: {AGENT}\r\nAccept: */*\r\n{headers}{framing}\r\n{body}")
}

fn ask(port: u16, line: &str, headers: &str, body: &str) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(10))).unwrap();
    socket.write_all(request(line, &format!("{headers}Connection: close\r\n"), FORM, body).as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

/// Signs each user in from a city of their own, and gives the headers that they then send.
pub(crate) fn sign_in(gateway: &Proxy, count: usize) -> Vec<String> {
    let cities = places::SAMPLE.iter().filter(|entry| entry.position.is_some() && !entry.is_anonymous).cycle();
    let sign_in = |(user, city): (usize, &places::Entry<'_>)| {
        let from = format!("X-Forwarded-For: {}\r\n", city.address);
        let answer = ask(gateway.port, "POST /login", &from, &format!("username=user{user}&password=x"));
        let cookies: Vec<_> =
            answer.lines().filter_map(|line| line.strip_prefix("Set-Cookie: ")?.split(';').next()).collect();
        assert_eq!(cookies.len(), 2, "{answer}");
        format!("{from}Cookie: {}\r\n", cookies.join("; "))
    };
    (0..count).zip(cities).map(sign_in).collect()
}

/// The figures mean nothing unless every scored request was let through and logged.
pub(crate) fn require_all_allowed(gateway: &Proxy) {
    let metrics = ask(gateway.admin_port, "GET /metrics", "", "");
    let mut decisions = metrics.lines().filter(|line| line.starts_with("stepgate_decisions_total"));
    assert!(decisions.all(|line| line.contains("outcome=\"allow\"")), "{metrics}");
    assert!(metrics.contains("stepgate_dropped_log_records_total 0\n"), "{metrics}");
}
