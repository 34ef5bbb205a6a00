//! A real framework on loopback, running one of the programs in `apps/`.

use std::net::SocketAddr;
use std::process::{Child, Command};

use tempfile::NamedTempFile;

use crate::support::eventually;

pub(super) struct App {
    pub(super) name: &'static str,
    pub(super) address: SocketAddr,
    child: Child,
}

impl App {
    pub(super) fn php() -> Self {
        Self::start(
            "php",
            &[
                "php",
                "-q",
                "-d",
                "display_errors=0",
                "-S",
                "127.0.0.1:0",
                "index.php",
            ],
        )
    }

    pub(super) fn express() -> Self {
        Self::start("express", &["node", "express.js"])
    }

    pub(super) fn python(framework: &'static str) -> Self {
        Self::start(framework, &["/usr/bin/python3", "wsgi.py", framework])
    }

    pub(super) fn sinatra() -> Self {
        Self::start("sinatra", &["ruby", "sinatra.rb"])
    }

    /// Each program chooses a port and prints its URL.
    fn start(name: &'static str, words: &[&str]) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/it/parsers/apps"
        ));
        command
            .stdout(log.as_file().try_clone().unwrap())
            .stderr(log.as_file().try_clone().unwrap());
        let child = command
            .spawn()
            .expect("`tests/run install` installs the frameworks");
        let mut app = Self {
            name,
            address: SocketAddr::from(([127, 0, 0, 1], 0)),
            child,
        };
        app.address = eventually("the app to listen", || {
            let printed = std::fs::read_to_string(log.path()).unwrap();
            assert!(
                app.child.try_wait().unwrap().is_none(),
                "{name} did not start: {printed}"
            );
            printed
                .split_once("http://")?
                .1
                .split_once([')', '\n'])?
                .0
                .parse()
                .ok()
        });
        app
    }
}

impl Drop for App {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
