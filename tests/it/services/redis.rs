//! One Redis server.

use std::ops::Deref;
use std::process::Command;

use super::daemon::{Daemon, Program};
use super::{PASSWORD, Security, authority, certificate_file, output};

pub(crate) struct Redis {
    daemon: Daemon,
    security: Security,
}

impl Redis {
    pub(crate) fn start(security: Security) -> Self {
        Self::start_with(security, "")
    }

    /// `settings` are more lines for `redis.conf`.
    pub(crate) fn start_with(security: Security, settings: &str) -> Self {
        let password = if security.password {
            format!("masterauth {PASSWORD}\n")
        } else {
            String::new()
        };
        let settings = format!("save \"\"\nrepl-diskless-sync-delay 0\n{password}{settings}");
        Self::run("redis-server", security, &settings)
    }

    pub(super) fn run(program: &str, security: Security, more: &str) -> Self {
        let ready = &["Ready to accept connections", "+monitor"];
        let daemon = Daemon::new(Program {
            path: program.into(),
            arguments: &["./redis.conf"],
            ready,
            crash: "KILL",
        });
        let port = daemon.port();
        let mut settings = format!(
            "bind 127.0.0.1\nport {}\n",
            if security.tls { 0 } else { port }
        );
        if security.tls {
            settings += &format!(
                "tls-port {port}\ntls-auth-clients no\ntls-replication yes\ntls-cluster yes\n"
            );
            for (setting, name) in [
                ("cert", "server.pem"),
                ("key", "server.key"),
                ("ca-cert", "ca.pem"),
            ] {
                settings += &format!("tls-{setting}-file {}\n", certificate_file(name).display());
            }
        }
        if security.password {
            settings += &format!("requirepass {PASSWORD}\n");
        }
        daemon
            .folder
            .write("redis.conf", &format!("{settings}{more}\n"));
        daemon.start_again();
        Self { daemon, security }
    }

    /// `redis://` or `rediss://`, with the password if there is one.
    pub(crate) fn url(&self) -> String {
        let scheme = if self.security.tls { "rediss" } else { "redis" };
        let password = if self.security.password {
            format!(":{PASSWORD}@")
        } else {
            String::new()
        };
        format!("{scheme}://{password}{}", self.address())
    }

    /// Sends one command, and gives the reply with a line for each element.
    #[track_caller]
    pub(crate) fn command(&self, words: &[&str]) -> String {
        self.try_command(words).unwrap()
    }

    pub(crate) fn try_command(&self, words: &[&str]) -> Result<String, String> {
        let mut client = Command::new("redis-cli");
        client.args(["-e", "-h", "127.0.0.1", "-p", &self.port().to_string()]);
        if self.security.tls {
            client.args(["--tls", "--cacert"]).arg(authority());
        }
        if self.security.password {
            client.env("REDISCLI_AUTH", PASSWORD);
        }
        output(client.args(words))
    }

    pub(super) fn says(&self, words: &[&str], part: &str) -> bool {
        self.try_command(words)
            .is_ok_and(|reply| reply.contains(part))
    }
}

impl Deref for Redis {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.daemon
    }
}
