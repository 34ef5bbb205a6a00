//! The wall clock steps, while the monotonic one goes on. Debian's libfaketime plays the steps.

mod retention;
mod revocation;
mod schedules;

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use tempfile::TempDir;

use crate::support::{BANK, Client, Gateway, Mock, Stores, totp};

const MINUTE: i64 = 60;
const HOUR: i64 = 3_600;
const DAY: i64 = 86_400;

/// One machine's clock. It starts at the true time.
struct Clock {
    folder: TempDir,
    offset: AtomicI64,
}

impl Clock {
    fn new() -> Self {
        let clock = Self {
            folder: TempDir::new().unwrap(),
            offset: AtomicI64::new(0),
        };
        clock.set(0);
        clock
    }

    /// Steps to this many seconds from the true time.
    fn set(&self, seconds: i64) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, format!("{seconds:+}\n")).unwrap();
        fs::rename(draft, self.folder.path().join("offset")).unwrap();
        self.offset.store(seconds, SeqCst);
    }

    fn gateway(&self, policy: &str, app: &Mock) -> Gateway {
        self.start(policy, app, None, &[])
    }

    fn node(&self, stores: &Stores, policy: &str, app: &Mock) -> Gateway {
        self.start(policy, app, Some(stores), &[])
    }

    fn start(&self, policy: &str, app: &Mock, stores: Option<&Stores>, flags: &[&str]) -> Gateway {
        let gateway = Gateway::with(policy)
            .upstream(&app.url())
            .args(flags)
            .env("LD_PRELOAD", library().to_str().unwrap())
            .env(
                "FAKETIME_TIMESTAMP_FILE",
                self.folder.path().join("offset").to_str().unwrap(),
            )
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
            .env("NO_FAKE_STAT", "1");
        stores
            .into_iter()
            .fold(gateway, |gateway, stores| gateway.on(stores))
            .start()
    }

    /// The code that a phone with this clock shows.
    fn code(&self, secret: &str) -> String {
        totp(secret, self.offset.load(SeqCst) / 30)
    }

    /// A new device of `ann`, which has just been verified with a new secret.
    #[track_caller]
    fn verified(&self, gateway: &Gateway) -> Client {
        let secret = gateway.enrol("ann");
        let mut ann = gateway.client_of("ann");
        let hold = ann.get("/export").expect(401).hold();
        ann.totp(&hold, &self.code(&secret)).expect(200);
        ann.release(&hold).expect(200);
        ann
    }
}

fn library() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").unwrap().flatten();
    let mut paths = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    paths
        .find(|path| path.exists())
        .expect("libfaketime is missing; `tests/run install` installs it")
}

/// [`BANK`], with verifications that stay fresh for two hours.
fn lasting() -> String {
    BANK.replace("fresh_for: 0s", "fresh_for: 2h")
}
