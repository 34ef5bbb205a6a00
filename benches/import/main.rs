//! Whether `users import` takes time in proportion to its rows.
//!
//! `cargo bench --bench import [-- USERS]` compares USERS (100,000) with a tenth of them, each into
//! a new gateway.

#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

#[path = "../backtest/growth.rs"]
mod growth;

use std::fs;
use std::path::Path;
use std::process::{Child, ExitCode, Stdio};
use std::time::{Duration, Instant};

const POLICY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/policies/starter/app.yaml");

fn main() -> ExitCode {
    growth::verdict([growth::compare("users", growth::size(100_000), |count| {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("users.csv"), users(count)).unwrap();
        let _gateway = Gateway::start(folder.path());
        let (seconds, out) = growth::time(
            folder.path(),
            &["users", "import", "users.csv", "--state", "state"],
        );
        assert_eq!(out, format!("Added {count} and updated 0.\n"));
        seconds
    })])
}

/// In no order, each with an address and a secret.
fn users(count: usize) -> String {
    let mut dice = fastrand::Rng::with_seed(1);
    let rows = (0..count).map(|place| {
        let name = format!("{:04x}{place}", dice.u16(..));
        let secret: String = (0..32).map(|_| dice.uppercase()).collect();
        format!("{name},{name}@example.com,{secret}\n")
    });
    std::iter::once("user,email,totp_secret\n".to_owned())
        .chain(rows)
        .collect()
}

struct Gateway(Child);

impl Gateway {
    fn start(folder: &Path) -> Self {
        let flags = [
            "--state",
            "state",
            "--listen",
            "127.0.0.1:0",
            "--admin-listen",
            "127.0.0.1:0",
        ];
        let mut command = growth::stepgate(folder);
        let gateway = Self(
            command
                .args(["run", POLICY])
                .args(flags)
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let began = Instant::now();
        while !folder.join("state/admin.url").exists() {
            assert!(
                began.elapsed() < Duration::from_secs(30),
                "the gateway did not start"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        gateway
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
