//! Debian's PostgreSQL, PgBouncer and Redis, each on loopback in a temporary folder. A server stops
//! when its value is dropped, or when this process ends in any other way.
//!
//! ```ignore
//! let database = Postgres::shared().database();
//! let redis = Redis::start(Security::NONE);
//! let flags = ["--postgres", &database.url(), "--redis", &redis.url()];
//! ```
//!
//! Nothing here uses the rest of the tests, so that unit tests and benchmarks can include this file.

#![allow(
    dead_code,
    unused_imports,
    reason = "each crate that includes this file uses a part of it"
)]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

// The paths are spelled out because a file that is included by path looks for modules beside itself.
#[path = "services/daemon.rs"]
mod daemon;
#[path = "services/groups.rs"]
mod groups;
#[path = "services/postgres.rs"]
mod postgres;
#[path = "services/redis.rs"]
mod redis;

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

pub(crate) use self::daemon::{Daemon, Port};
pub(crate) use self::groups::{RedisCluster, Sentinel};
pub(crate) use self::postgres::{Database, PgBouncer, Postgres};
pub(crate) use self::redis::Redis;

/// What every server with [`Security::password`] asks for.
pub(crate) const PASSWORD: &str = "store-password-7f3a";

/// What a server demands of its clients.
#[derive(Clone, Copy)]
pub(crate) struct Security {
    /// TLS only, with a certificate for `localhost` and `127.0.0.1` from [`authority`].
    pub(crate) tls: bool,
    pub(crate) password: bool,
}

impl Security {
    pub(crate) const NONE: Self = Self {
        tls: false,
        password: false,
    };
    pub(crate) const PASSWORD: Self = Self {
        tls: false,
        password: true,
    };
    pub(crate) const FULL: Self = Self {
        tls: true,
        password: true,
    };
}

/// The PEM file of the authority that signed every server's certificate.
pub(crate) fn authority() -> PathBuf {
    certificate_file("ca.pem")
}

/// One of `ca.pem`, `server.pem` and `server.key`.
fn certificate_file(name: &str) -> PathBuf {
    static FOLDER: LazyLock<daemon::Folder> = LazyLock::new(|| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "Test authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let params =
            CertificateParams::new(["localhost".to_owned(), "127.0.0.1".to_owned()]).unwrap();
        let folder = daemon::Folder::new("KILL");
        folder.write("ca.pem", &authority.pem());
        folder.write(
            "server.pem",
            &params.signed_by(&key, &authority).unwrap().pem(),
        );
        folder.write("server.key", &key.serialize_pem());
        folder
    });
    FOLDER.path().join(name)
}

/// What a command printed, or else what it complained of.
fn output(command: &mut Command) -> Result<String, String> {
    let done = command
        .output()
        .unwrap_or_else(|error| missing(command, &error));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end().to_owned();
    if done.status.success() {
        Ok(text(&done.stdout))
    } else {
        Err(text(&done.stderr))
    }
}

fn missing(command: &Command, error: &std::io::Error) -> ! {
    panic!(
        "cannot run {}: {error}; `tests/run install` installs it",
        command.get_program().display()
    )
}

#[track_caller]
fn wait_for(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(40));
    }
}
