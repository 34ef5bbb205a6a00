//! A server process that cannot outlive the test.

use std::fs::{self, File};
use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use super::{missing, output, wait_for};

/// Reads process ids until the pipe closes, which it does however the test ends. Then it ends the
/// last of them with the signal `$2`, and removes the folder `$1`.
const KEEPER: &str = r#"
while read -r line; do pid=$line; done
if [ -n "$pid" ]; then
  kill -CONT "$pid" $(pgrep -P "$pid")
  kill "-$2" "$pid"
  for _ in $(seq 50); do kill -0 "$pid" && sleep 0.1 || break; done
fi
rm -rf "$1"
"#;

/// PostgreSQL and PgBouncer refuse to run as root, so root runs every server as `nobody`.
const NOBODY: u32 = 65534;

/// A temporary folder that belongs to the servers' user.
pub(super) struct Folder {
    path: PathBuf,
    owner: Option<u32>,
    keeper: Child,
}

impl Folder {
    pub(super) fn new(last_signal: &str) -> Self {
        // Not under `TMPDIR`, which may be closed to `nobody`, or too long for a socket's name.
        let path = tempfile::Builder::new()
            .prefix("stepgate-service-")
            .tempdir_in("/tmp")
            .unwrap()
            .keep();
        let mut keeper = Command::new("sh");
        keeper
            .args(["-c", KEEPER, "keeper"])
            .arg(&path)
            .arg(last_signal)
            .process_group(0);
        let keeper = keeper
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let owner = (path.metadata().unwrap().uid() == 0).then_some(NOBODY);
        chown(&path, owner, owner).unwrap();
        Self {
            path,
            owner,
            keeper,
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn write(&self, name: &str, text: &str) {
        let path = self.path.join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        chown(&path, self.owner, self.owner).unwrap();
    }

    /// A command that runs in this folder, as its owner.
    pub(super) fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.path)
            .env("LC_ALL", "C")
            .stdin(Stdio::null());
        if let Some(owner) = self.owner {
            command.uid(owner).gid(owner);
        }
        command
    }

    fn entrust(&self, process: Option<u32>) {
        let line = process.map_or_else(String::new, |id| id.to_string());
        writeln!(self.keeper.stdin.as_ref().unwrap(), "{line}").ok();
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        drop(self.keeper.stdin.take());
        self.keeper.wait().ok();
    }
}

/// A port that stays free while its server is down. Port 0 would give one from the range that
/// outgoing connections draw on; and the UDP socket of the same number keeps other tests off it.
pub(crate) struct Port(UdpSocket);

impl Port {
    pub(crate) fn reserve() -> Self {
        let reserve = |port| {
            let claim = UdpSocket::bind(("127.0.0.1", port)).ok()?;
            TcpListener::bind(("127.0.0.1", port))
                .ok()
                .map(|_| Self(claim))
        };
        (0..1000)
            .find_map(|_| reserve(fastrand::u16(12_000..32_000)))
            .expect("no port is free")
    }

    pub(crate) fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }
}

/// How to run one kind of server.
pub(super) struct Program {
    pub(super) path: PathBuf,
    pub(super) arguments: &'static [&'static str],
    /// What it logs once it serves.
    pub(super) ready: &'static [&'static str],
    /// The signal that ends it at once, with its children and without saving anything.
    pub(super) crash: &'static str,
}

/// What all servers have in common: each of them dereferences to this.
pub(crate) struct Daemon {
    program: Program,
    port: Port,
    process: Mutex<Option<Child>>,
    pub(super) folder: Folder,
}

impl Daemon {
    pub(super) fn new(program: Program) -> Self {
        Self {
            folder: Folder::new(program.crash),
            program,
            port: Port::reserve(),
            process: Mutex::default(),
        }
    }

    pub(crate) fn port(&self) -> u16 {
        self.port.number()
    }

    /// `127.0.0.1:PORT`.
    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The process's id, while it runs.
    pub(crate) fn id(&self) -> Option<u32> {
        self.process.lock().unwrap().as_ref().map(Child::id)
    }

    /// What it has logged since it last started.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join("log")).unwrap()).into_owned()
    }

    /// Starts a stopped server, on the same port and with the same files, and waits until it serves.
    pub(crate) fn start_again(&self) {
        assert!(self.id().is_none(), "the server is running");
        let log = File::create(self.folder().join("log")).unwrap();
        let mut command = self.folder.command(&self.program.path);
        command
            .args(self.program.arguments)
            .process_group(0)
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut child = command
            .spawn()
            .unwrap_or_else(|error| missing(&command, &error));
        self.folder.entrust(Some(child.id()));
        let name = self.program.path.display().to_string();
        wait_for(&name, || {
            let (ended, log) = (child.try_wait().unwrap(), self.log());
            if ended.is_some() {
                self.folder.entrust(None);
                panic!("{name} did not start:\n{log}");
            }
            self.program.ready.iter().any(|line| log.contains(line))
        });
        *self.process.lock().unwrap() = Some(child);
    }

    /// Ends it as a crash would: PostgreSQL recovers from its log, and Redis keeps only what `SAVE` wrote.
    pub(crate) fn stop(&self) {
        self.end(self.program.crash);
    }

    pub(crate) fn restart(&self) {
        self.stop();
        self.start_again();
    }

    /// Freezes it. Connections stay open and new ones are accepted, but nothing is answered.
    pub(crate) fn pause(&self) {
        self.signal("STOP", true);
    }

    pub(crate) fn resume(&self) {
        self.signal("CONT", true);
    }

    pub(super) fn end(&self, signal: &str) {
        self.resume();
        self.signal(signal, false);
        let process = self.process.lock().unwrap().take();
        if let Some(mut child) = process {
            self.folder.entrust(None);
            child.wait().ok();
        }
    }

    fn signal(&self, signal: &str, children_too: bool) {
        let Some(id) = self.id() else { return };
        // The parent comes first, so that it starts no child that the list would miss.
        let children = if children_too {
            format!("kill -{signal} $(pgrep -P {id})")
        } else {
            String::new()
        };
        output(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{signal} {id}; {children}")),
        )
        .ok();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stop();
    }
}
