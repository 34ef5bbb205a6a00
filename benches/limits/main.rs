//! Whether time and memory grow in line with each kind of input.
//!
//! `cargo bench --bench limits [-- PERCENT]` compares each input at its limit with a tenth of that,
//! on a new gateway each. It also reports the longest that another client of the same worker waits
//! beside eight connections that send the input. PERCENT (100) scales all sizes. It needs Linux.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

#[path = "../../tests/it"]
#[allow(
    dead_code,
    unused_imports,
    reason = "the harness has more than this benchmark needs"
)]
mod it {
    pub(crate) mod services;
    pub(crate) mod support;
}
mod policies;
mod requests;

use std::fs;
use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use self::it::services;
use self::it::support::{Gateway, Message, Mock, Reply, Request, at_once};

/// Ten times the input may cost this many times as much. Quadratic growth would give 100.
const MOST: f64 = 15.0;
const LONGEST_WAIT: Duration = Duration::from_millis(50);
const SENDERS: usize = 8;
/// A worker, and the threads that read costly requests for it.
const REQUEST_THREADS: &[&str] = &["worker", "offload"];
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_millis(150);
/// Growth below this is the allocator's and the kernel's noise.
const LEAST_MEGABYTES: f64 = 1.0;

struct Cost {
    milliseconds: f64,
    megabytes: f64,
}

fn main() -> ExitCode {
    let percent = std::env::args()
        .find_map(|argument| argument.parse().ok())
        .unwrap_or(100);
    println!(
        "{:<40}{:>9}{:>22}{:>7}{:>16}{:>7}",
        "input", "size", "processor ms", "ratio", "peak MB", "ratio"
    );
    let requests = requests::ALL.iter().map(|(what, size, make)| {
        compare(what, size * percent / 100, |size| request_cost(&make(size)))
    });
    let policies = policies::ALL.iter().map(|(what, size, make)| {
        compare(what, size * percent / 100, |size| policy_cost(&make(size)))
    });
    let worst = requests.chain(policies).fold(0.0, f64::max);
    println!("\nThe largest ratio is {worst:.1} (at most {MOST}).");

    println!("\n{:<40}{:>22}", "input", "longest wait, ms");
    let waits = requests::ALL.iter().map(|(what, size, make)| {
        let wait = longest_wait(&make(size * percent / 100));
        println!("{what:<40}{:>22.1}", wait.as_secs_f64() * 1000.0);
        wait
    });
    let longest = waits.max().unwrap_or_default();
    println!("\nThe longest wait is {longest:.1?} (at most {LONGEST_WAIT:?}).");
    if worst <= MOST && longest <= LONGEST_WAIT {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Prints both ratios, and gives the larger.
fn compare(what: &str, size: usize, measure: impl Fn(usize) -> Cost) -> f64 {
    let [small, large] = [size / 10, size].map(measure);
    let time = large.milliseconds / small.milliseconds;
    let memory = large.megabytes.max(LEAST_MEGABYTES) / small.megabytes.max(LEAST_MEGABYTES);
    let times = format!("{:.2} to {:.2}", small.milliseconds, large.milliseconds);
    let peaks = format!("{:.1} to {:.1}", small.megabytes, large.megabytes);
    println!("{what:<40}{size:>9}{times:>22}{time:>7.1}{peaks:>16}{memory:>7.1}");
    time.max(memory)
}

fn start() -> (Mock, Gateway) {
    let app = Mock::start(|request| {
        Reply::new(200).body(if request.target == "/me" {
            r#"{"name":"ann"}"#
        } else {
            ""
        })
    });
    let gateway = Gateway::with(requests::POLICY)
        .upstream(&app.url())
        .args(&["--workers", "1"])
        .start();
    (app, gateway)
}

/// Of small guarded requests, one after another, while each sender sends `request` once.
fn longest_wait(request: &Request) -> Duration {
    let (_app, gateway) = start();
    let mut client = gateway.client().with("Cookie", "sid=a");
    client.post("/transfer", "amount=5").expect(200);
    let bytes = client.bytes(request);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| {
            let mut other = gateway.client().with("Cookie", "sid=a");
            let mut longest = Duration::ZERO;
            while !is_done.load(Relaxed) {
                let began = Instant::now();
                other.post("/transfer", "amount=5").expect(200);
                longest = longest.max(began.elapsed());
                std::thread::sleep(Duration::from_millis(1));
            }
            longest
        });
        at_once(SENDERS, |_| {
            let mut stream = client.connect().unwrap();
            stream.get_mut().write_all(&bytes).unwrap();
            Message::read(&mut stream)
        });
        is_done.store(true, Relaxed);
        waiting.join().unwrap()
    })
}

fn request_cost(request: &Request) -> Cost {
    let (_app, gateway) = start();
    let mut client = gateway.client().with("Cookie", "sid=a");
    client.post("/transfer", "amount=5").expect(200);
    let (bytes, mut stream) = (client.bytes(request), client.connect().unwrap());
    cost(&gateway, REQUEST_THREADS, || {
        stream.get_mut().write_all(&bytes).unwrap();
        Message::read(&mut stream).expect(200);
    })
}

/// Of a reload, in which the old policy and the new one are both in memory.
fn policy_cost(policy: &str) -> Cost {
    let gateway = Gateway::with(&policies::routes(1))
        .upstream("http://127.0.0.1:9")
        .start();
    let mut edits = 0..;
    cost(&gateway, &[], || {
        gateway.reload(&format!("{policy}\n# {}\n", edits.next().unwrap()))
    })
}

/// The median time of one `work` on the threads with these names, and how far the peak of memory rose.
fn cost(gateway: &Gateway, threads: &[&str], mut work: impl FnMut()) -> Cost {
    let before = peak_megabytes(gateway);
    let mut rounds = [(); ROUNDS].map(|()| {
        let (began, used, mut count) = (Instant::now(), milliseconds(gateway, threads), 0.0);
        while began.elapsed() < ROUND {
            work();
            count += 1.0;
        }
        (milliseconds(gateway, threads) - used) / count
    });
    rounds.sort_by(f64::total_cmp);
    Cost {
        milliseconds: rounds[ROUNDS / 2],
        megabytes: peak_megabytes(gateway) - before,
    }
}

/// With no names it is the whole process's, which includes threads that have ended but counts in
/// hundredths of a second.
fn milliseconds(gateway: &Gateway, threads: &[&str]) -> f64 {
    let number = |word: &str| word.parse::<f64>().unwrap();
    if threads.is_empty() {
        let stat = fs::read_to_string(format!("/proc/{}/stat", gateway.pid())).unwrap();
        return stat.split(' ').skip(13).take(2).map(number).sum::<f64>() * 10.0;
    }
    let tasks = fs::read_dir(format!("/proc/{}/task", gateway.pid()))
        .unwrap()
        .map(|task| task.unwrap().path());
    let named = tasks.filter(|task| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| threads.contains(&name.trim()))
    });
    named
        .map(|task| {
            number(
                fs::read_to_string(task.join("schedstat"))
                    .unwrap()
                    .split(' ')
                    .next()
                    .unwrap(),
            ) / 1e6
        })
        .sum()
}

fn peak_megabytes(gateway: &Gateway) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", gateway.pid())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1000.0
}
