//! PostgreSQL, its databases, and PgBouncer in front of it.

use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use super::daemon::{Daemon, Program};
use super::{PASSWORD, Security, authority, certificate_file, output};

/// A server whose databases belong to `stepgate`, a role with no special rights.
pub(crate) struct Postgres {
    daemon: Daemon,
    security: Security,
    databases: AtomicU32,
}

impl Postgres {
    /// One server for all tests that only want a database. Never stop or pause it.
    pub(crate) fn shared() -> &'static Self {
        static SHARED: LazyLock<Postgres> = LazyLock::new(|| Postgres::start(Security::NONE));
        &SHARED
    }

    pub(crate) fn start(security: Security) -> Self {
        let server = Self::without_data(security);
        let mut initdb = server.folder.command(&program("initdb"));
        output(initdb.args([
            "--pgdata=data",
            "--username=postgres",
            "--encoding=UTF8",
            "--no-sync",
            "--auth=trust",
        ]))
        .unwrap();
        server.configure_and_start();
        server.query(&format!("CREATE ROLE stepgate LOGIN PASSWORD '{PASSWORD}'"));
        server
    }

    /// A read-only copy that follows this server, until [`Self::promote`].
    pub(crate) fn standby(&self) -> Self {
        let standby = Self::without_data(self.security);
        let mut copy = standby.folder.command(&program("pg_basebackup"));
        copy.args([
            "--pgdata=data",
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
        ]);
        output(copy.args(self.socket_arguments("postgres"))).unwrap();
        standby.configure_and_start();
        standby
    }

    pub(crate) fn promote(&self) {
        assert_eq!(self.query("SELECT pg_promote()"), "t");
    }

    /// Restarts it as a standby that follows nobody, which is how a former primary comes back.
    pub(crate) fn demote(&self) {
        self.shut_down();
        self.folder.write("data/standby.signal", "");
        self.start_again();
    }

    /// Stops it in good order: clients are told, and standbys get all that was written.
    pub(crate) fn shut_down(&self) {
        self.end("INT");
    }

    /// Changes a setting, also for the sessions that are open. `fsync` starts off.
    pub(crate) fn set(&self, setting: &str, value: &str) {
        self.query(&format!("ALTER SYSTEM SET {setting} = '{value}'"));
        self.query("SELECT pg_reload_conf()");
    }

    /// A new, empty database.
    pub(crate) fn database(&self) -> Database {
        let name = format!("ledger{}", self.databases.fetch_add(1, Ordering::Relaxed));
        self.query(&format!("CREATE DATABASE {name} OWNER stepgate"));
        Database {
            name,
            port: self.port(),
            security: self.security,
            socket: self.socket_arguments("stepgate"),
        }
    }

    /// Runs SQL as the superuser. Gives a line for each row, with `|` between columns.
    #[track_caller]
    pub(crate) fn query(&self, sql: &str) -> String {
        psql(&self.socket_arguments("postgres"), "postgres", sql).unwrap()
    }

    fn without_data(security: Security) -> Self {
        let ready = &[
            "ready to accept connections",
            "ready to accept read-only connections",
        ];
        let program = Program {
            path: program("postgres"),
            arguments: &["-D", "data"],
            ready,
            crash: "QUIT",
        };
        Self {
            daemon: Daemon::new(program),
            security,
            databases: AtomicU32::new(0),
        }
    }

    fn configure_and_start(&self) {
        let (port, folder) = (self.port(), self.folder().display());
        let mut settings = format!(
            "listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = '{folder}'\n\
             max_connections = 300\nshared_buffers = 32MB\ndynamic_shared_memory_type = mmap\nfsync = off\n"
        );
        if self.security.tls {
            let [certificate, key] = ["server.pem", "server.key"].map(certificate_file);
            let (certificate, key) = (certificate.display(), key.display());
            settings +=
                &format!("ssl = on\nssl_cert_file = '{certificate}'\nssl_key_file = '{key}'\n");
        }
        self.folder.write("data/postgresql.conf", &settings);
        let kind = if self.security.tls { "hostssl" } else { "host" };
        let method = if self.security.password {
            "scram-sha-256"
        } else {
            "trust"
        };
        let access = format!(
            "local all all trust\nlocal replication all trust\n{kind} all all 127.0.0.1/32 {method}\n"
        );
        self.folder.write("data/pg_hba.conf", &access);
        self.start_again();
    }

    fn socket_arguments(&self, user: &str) -> [String; 3] {
        [
            format!("--host={}", self.folder().display()),
            format!("--port={}", self.port()),
            format!("--username={user}"),
        ]
    }
}

impl Deref for Postgres {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.daemon
    }
}

#[derive(Clone)]
pub(crate) struct Database {
    pub(crate) name: String,
    port: u16,
    security: Security,
    socket: [String; 3],
}

impl Database {
    /// With TLS it ends in `?sslmode=verify-full&sslrootcert=FILE`.
    pub(crate) fn url(&self) -> String {
        self.url_at(&format!("127.0.0.1:{}", self.port))
    }

    /// The URL with other hosts: a pooler, a relay, or `primary,standby`.
    pub(crate) fn url_at(&self, hosts: &str) -> String {
        let password = if self.security.password {
            format!(":{PASSWORD}")
        } else {
            String::new()
        };
        let url = format!("postgres://stepgate{password}@{hosts}/{}", self.name);
        if self.security.tls {
            format!(
                "{url}?sslmode=verify-full&sslrootcert={}",
                authority().display()
            )
        } else {
            url
        }
    }

    /// The same database on a standby.
    pub(crate) fn on(&self, server: &Postgres) -> Self {
        Self {
            port: server.port(),
            socket: server.socket_arguments("stepgate"),
            ..self.clone()
        }
    }

    /// Runs SQL as the owner. Gives a line for each row, with `|` between columns.
    #[track_caller]
    pub(crate) fn query(&self, sql: &str) -> String {
        self.try_query(sql).unwrap()
    }

    pub(crate) fn try_query(&self, sql: &str) -> Result<String, String> {
        psql(&self.socket, &self.name, sql)
    }
}

/// A pooler in transaction mode for all of a server's databases, as secure as the server. It has
/// few connections and hands them out in turn, so that whatever relies on a session breaks.
pub(crate) struct PgBouncer(Daemon);

impl PgBouncer {
    pub(crate) fn start(server: &Postgres) -> Self {
        let path = PathBuf::from("/usr/sbin/pgbouncer");
        let daemon = Daemon::new(Program {
            path,
            arguments: &["pgbouncer.ini"],
            ready: &["process up"],
            crash: "KILL",
        });
        let method = if server.security.password {
            "scram-sha-256"
        } else {
            "trust"
        };
        let mut settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\n\
             unix_socket_dir =\nauth_type = {method}\nauth_file = users\npool_mode = transaction\n\
             default_pool_size = 4\nserver_round_robin = 1\nmax_client_conn = 300\nserver_login_retry = 1\n\
             server_idle_timeout = 2\n",
            server.port(),
            daemon.port(),
        );
        if server.security.tls {
            let [certificate, key] = ["server.pem", "server.key"].map(certificate_file);
            settings += &format!(
                "server_tls_sslmode = require\nclient_tls_sslmode = require\n\
                 client_tls_cert_file = {}\nclient_tls_key_file = {}\n",
                certificate.display(),
                key.display(),
            );
        }
        daemon.folder.write("pgbouncer.ini", &settings);
        daemon
            .folder
            .write("users", &format!("\"stepgate\" \"{PASSWORD}\"\n"));
        daemon.start_again();
        Self(daemon)
    }

    pub(crate) fn url(&self, database: &Database) -> String {
        database.url_at(&self.address())
    }
}

impl Deref for PgBouncer {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.0
    }
}

fn psql(socket: &[String], database: &str, sql: &str) -> Result<String, String> {
    let mut psql = Command::new(program("psql"));
    psql.args(["--no-psqlrc", "--quiet", "--tuples-only", "--no-align"])
        .args(socket);
    output(psql.args(["--dbname", database, "--command", sql]))
}

/// Debian keeps the server's programs off the path, in a folder for each version.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let folders = versions.map(|version| version.path().join("bin"));
    folders
        .filter(|folder| folder.join("initdb").exists())
        .max()
        .unwrap_or_default()
        .join(name)
}
