//! A folder and an app, and a way to start servers in front of it.

use std::cell::Cell;
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use crate::process::Pinned;
use crate::{peers, places};

const LOAD_CORE: &str = "0";
const PROXY_CORE: &str = "1";

const APP: &str = r#"
    server {
        listen 127.0.0.1:PORT backlog=4096;
        location / { return 200 '{"ok":true,"balance":"1024.00","currency":"EUR"}'; }
        location = /login { add_header Set-Cookie "SID=$request_id; Path=/"; return 302 /home; }
        location = /download { root FOLDER; sendfile on; }
    }"#;

pub(crate) struct Stage {
    app: Option<Server>,
    pinned: Option<Pinned>,
    started: Cell<usize>,
    folder: tempfile::TempDir,
}

pub(crate) struct Server {
    process: Child,
    pub(crate) port: u16,
    pub(crate) tls_port: u16,
    pub(crate) admin_port: u16,
    pub(crate) config: PathBuf,
    log: PathBuf,
}

impl Stage {
    /// Each proxy gets one core. The app, the load and all else share the other.
    pub(crate) fn pinned() -> Self {
        Self::start(Some(Pinned::to(LOAD_CORE)))
    }

    pub(crate) fn unpinned() -> Self {
        Self::start(None)
    }

    fn start(pinned: Option<Pinned>) -> Self {
        let mut stage = Self {
            app: None,
            pinned,
            started: Cell::new(0),
            folder: tempfile::tempdir().unwrap(),
        };
        let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        fs::create_dir(stage.folder.path().join("certs")).unwrap();
        stage.write(
            "certs/pair.pem",
            pair.cert.pem() + &pair.signing_key.serialize_pem(),
        );
        stage.write("download", vec![b'x'; 1_000_000]);
        stage.write("places.mmdb", places::database(places::SAMPLE));
        stage.app = Some(stage.spawn(&peers::nginx_config(APP, 0), peers::NGINX_COMMAND, &[]));
        stage
    }

    pub(crate) fn app(&self) -> &Server {
        self.app.as_ref().unwrap()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, content).unwrap();
        path
    }

    /// A name in the folder that nothing else has.
    pub(crate) fn unused(&self, ending: &str) -> String {
        format!("{}{ending}", self.started.replace(self.started.get() + 1))
    }

    /// In the configuration and the command, `:PORT`, `:TLS`, `:ADMIN` and `:APP` stand for ports,
    /// `FOLDER` for the stage's folder, `OWN` for the server's, and `CONFIG` for its file.
    pub(crate) fn spawn(&self, config: &str, command: &[&str], env: &[(&str, &str)]) -> Server {
        let own = self.folder.path().join(self.unused(""));
        let (path, log) = (own.join("config/server.yaml"), own.join("log"));
        fs::create_dir_all(own.join("config")).unwrap();
        let sockets = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, tls_port, admin_port] =
            sockets.map(|socket| socket.local_addr().unwrap().port());
        let app = self.app.as_ref().map_or(0, |app| app.port);
        let ports = [
            (":PORT", port),
            (":TLS", tls_port),
            (":ADMIN", admin_port),
            (":APP", app),
        ];
        let paths = [
            ("CONFIG", path.as_path()),
            ("OWN", &own),
            ("FOLDER", self.folder.path()),
        ];
        let fill = |text: &str| {
            let text = ports.iter().fold(text.to_owned(), |text, (name, port)| {
                text.replace(name, &format!(":{port}"))
            });
            paths.iter().fold(text, |text, (name, path)| {
                text.replace(name, &path.to_string_lossy())
            })
        };
        fs::write(&path, fill(config)).unwrap();
        let is_proxy = self.app.is_some() && self.pinned.is_some();
        let pin = ["taskset", "-c", PROXY_CORE]
            .into_iter()
            .filter(|_| is_proxy);
        let words: Vec<_> = pin.chain(command.iter().copied()).map(fill).collect();
        let output = File::create(&log).unwrap();
        let process = Command::new(&words[0])
            .args(&words[1..])
            .env(
                "PATH",
                format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()),
            )
            .envs(env.iter().copied())
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {}: {error}", words[0]));
        let mut server = Server {
            process,
            port,
            tls_port,
            admin_port,
            config: path,
            log,
        };
        server.wait_until_listening(command[0]);
        server
    }
}

impl Server {
    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    fn wait_until_listening(&mut self, name: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while TcpStream::connect(("127.0.0.1", self.port)).is_err() {
            assert!(
                Instant::now() < deadline && self.process.try_wait().unwrap().is_none(),
                "{name} did not start"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            lines[lines.len().saturating_sub(12)..]
                .iter()
                .for_each(|line| eprintln!("{line}"));
        }
    }
}
