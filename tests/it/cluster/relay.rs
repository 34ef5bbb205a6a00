//! Stands between one node and PostgreSQL, to see its statements and to break its connections.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::services::{Database, Postgres};
use crate::support::{PATIENCE, Stores};

#[derive(Clone, Copy)]
pub(super) enum Fault {
    /// The next commit is made, but its answer is lost.
    LoseCommit,
    /// The server gets all but this many bytes, and then silence on an open connection.
    Stall(usize),
}

#[derive(Default)]
struct State {
    sent: Vec<String>,
    /// What each message to the server waits.
    delay: Duration,
    /// It strikes once, at the first message that has this text.
    trap: Option<(&'static str, Fault)>,
}

pub(super) struct Relay {
    pub(super) stores: Stores,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub(super) fn to(database: &Database) -> Self {
        let (listener, state) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<Mutex<State>>::default(),
        );
        let stores = Stores::at(&database.url_at(&listener.local_addr().unwrap().to_string()));
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for node in listener.incoming().flatten() {
                let state = Arc::clone(&shared);
                thread::spawn(move || pass(node, &state));
            }
        });
        Self { stores, state }
    }

    pub(super) fn set(&self, text: &'static str, fault: Fault) {
        self.state.lock().trap = Some((text, fault));
    }

    pub(super) fn delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    pub(super) fn has_struck(&self) -> bool {
        self.state.lock().trap.is_none()
    }

    /// The messages since the last call. Each is one round trip.
    pub(super) fn take_sent(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().sent)
    }

    /// The statements among them that requests have caused.
    pub(super) fn take_statements(&self) -> Vec<String> {
        // The statements of the chores, which run on timers.
        let chores = [
            "notices",
            "nodes",
            "decisions",
            "tallies",
            "outbox",
            "checks",
            "audit",
            "self_release = 1",
        ];
        let upkeep = [
            "expires <= $1",
            "time < $1",
            "created < $1",
            "advisory_xact_lock",
            " job",
        ];
        let is_chore = |text: &String| chores.iter().chain(&upkeep).any(|sign| text.contains(sign));
        let is_statement = |text: &String| {
            text.contains("FROM") || text.contains("INTO") || text.contains("UPDATE")
        };
        self.take_sent()
            .into_iter()
            .filter(|text| is_statement(text) && !is_chore(text))
            .collect()
    }
}

fn pass(mut node: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut server = TcpStream::connect(Postgres::shared().address())?;
    node.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut from, mut to) = (server.try_clone()?, node.try_clone()?);
    thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
    let (mut buffer, mut fault) = (vec![0; 1 << 16], None);
    while let Ok(length @ 1..) = node.read(&mut buffer) {
        let text = String::from_utf8_lossy(&buffer[..length]).into_owned();
        fault = fault.or_else(|| {
            state
                .lock()
                .trap
                .take_if(|(sign, _)| text.contains(*sign))
                .map(|(_, fault)| fault)
        });
        match fault {
            Some(Fault::LoseCommit) if text.contains("; COMMIT") => {
                node.shutdown(Shutdown::Both)?
            }
            Some(Fault::Stall(kept)) => {
                server.write_all(&buffer[..length.saturating_sub(kept)])?;
                thread::sleep(PATIENCE * 2);
                break;
            }
            _ => {}
        }
        let delay = state.lock().delay;
        thread::sleep(delay);
        server.write_all(&buffer[..length])?;
        state.lock().sent.push(text);
    }
    server.shutdown(Shutdown::Write)
}
