//! A gateway that runs short of open files answers all the same.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread;

use parking_lot::RwLock;
use rlimit::Resource;

use super::capped;
use crate::support::{BANK, Client, Message, Mock, Reply, Request, until};

/// A gateway that was started under `ulimit -n`.
struct Limited {
    child: Child,
    public: SocketAddr,
    admin: SocketAddr,
    _folder: tempfile::TempDir,
}

impl Limited {
    fn start(files: usize, app: &Mock) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let policy = format!("{BANK}proxy: {{ pool_idle: 5m }}").replace("{upstream}", &app.url());
        std::fs::write(folder.path().join("app.yaml"), policy).unwrap();
        let script = format!(
            r#"ulimit -n {files} && exec "$0" run app.yaml --workers 2 --listen "$1" --admin-listen "$1""#
        );
        let mut command = Command::new("sh");
        command
            .args(["-c", &script, env!("CARGO_BIN_EXE_stepgate"), "127.0.0.1:0"])
            .current_dir(&folder)
            .env_clear();
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let line = log.find(|line| line.contains("listening")).unwrap();
        thread::spawn(move || log.count());
        let address = |rest: &str| rest.split([' ', '"']).next().unwrap().parse().unwrap();
        let addresses: Vec<_> = line.split("http://").skip(1).map(address).collect();
        Self {
            child,
            public: addresses[0],
            admin: addresses[1],
            _folder: folder,
        }
    }
}

impl Drop for Limited {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

#[track_caller]
fn assert_sheds_and_is_healthy(client: &mut Client, admin: SocketAddr) {
    for _ in 0..20 {
        let refusal = client.get("/").expect(503);
        assert_eq!(
            refusal.header("proxy-status"),
            Some("stepgate; error=connection_limit_reached")
        );
        Client::new(admin).get("/healthz").expect(200);
    }
}

#[test]
fn slow_requests_cannot_take_the_files_that_new_clients_and_probes_need() {
    let barrier = Arc::new(RwLock::new(()));
    let (closed, own) = (barrier.write(), Arc::clone(&barrier));
    let app = Mock::start(move |request| {
        if request.target == "/slow" {
            drop(own.read());
        }
        Reply::new(200)
    });
    let gateway = Limited::start(400, &app);
    let mut client = Client::new(gateway.public).with("Host", "app.test");
    let mut slow = Vec::new();
    for number in 0..240 {
        slow.push(client.open(&Request::get("/slow")));
        // The first have their two files each before the others come.
        if number == 139 {
            until("the first to reach the app", || app.count("/slow") == 140);
        }
    }
    assert_sheds_and_is_healthy(&mut client, gateway.admin);

    drop(closed);
    let statuses: Vec<_> = slow
        .iter_mut()
        .map(|stream| Message::read(stream).status)
        .collect();
    assert!(
        statuses[..140] == [200; 140] && statuses.iter().all(|status| [200, 503].contains(status)),
        "{statuses:?}"
    );
    // Those clients stay, so the room has to come from the pool.
    until("recovery", || client.get("/").status == 200);
}

#[test]
fn when_the_files_run_out_unforeseen_clients_and_probes_are_still_answered() {
    let mut rig = capped(BANK, &["--header-timeout", "5m"]);
    let (_, hard) = Resource::NOFILE.get().unwrap();
    rlimit::prlimit(
        rig.gateway.pid() as i32,
        Resource::NOFILE,
        Some((100, hard)),
        None,
    )
    .unwrap();
    let idle: Vec<_> = (0..120)
        .map(|_| TcpStream::connect(rig.gateway.address()).unwrap())
        .collect();
    assert_sheds_and_is_healthy(&mut rig.ann, rig.gateway.admin);
    drop(idle);
    until("recovery", || rig.ann.get("/").status == 200);
}

#[test]
fn slow_clients_of_the_admin_listener_cannot_take_the_last_files() {
    let app = Mock::app();
    let gateway = Limited::start(200, &app);
    let stall = |address| {
        let mut stream = TcpStream::connect(address).unwrap();
        let _ = stream.write_all(b"GET / HT");
        stream
    };
    let public: Vec<_> = (0..200).map(|_| stall(gateway.public)).collect();
    let admin: Vec<_> = (0..150).map(|_| stall(gateway.admin)).collect();
    let mut probe = Client::new(gateway.admin);
    assert!(probe.get("/healthz").expect(503).text().contains("ulimit"));
    drop(admin);
    until("probes to pass", || probe.get("/healthz").status == 200);
    drop(public);
}
