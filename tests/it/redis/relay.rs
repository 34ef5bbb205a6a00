//! Stands between a gateway and a real Redis, and sees and steers each command.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use parking_lot::{Mutex, RwLock};

use crate::services::Redis;

type Rule = Arc<dyn Fn(&Seen) -> Act + Send + Sync>;

pub(super) struct Relay {
    address: SocketAddr,
    pub(super) shared: Arc<Shared>,
}

pub(super) struct Shared {
    rule: Mutex<Rule>,
    pub(super) connections: AtomicUsize,
    /// While a test has this for writing, whatever is late waits.
    pub(super) gate: RwLock<()>,
    is_stopped: AtomicBool,
}

pub(super) struct Seen {
    /// Connections are numbered from 0.
    pub(super) connection: usize,
    words: Vec<Vec<u8>>,
}

pub(super) enum Act {
    Pass,
    /// Answers in Redis's place.
    Say(&'static str),
    DeliverLate,
    AnswerLate,
    /// Redis runs the command, and the connection closes before the answer gets through.
    LoseAnswer,
    /// As `LoseAnswer`, but the connection closes late.
    LoseAnswerLate,
}

impl Seen {
    pub(super) fn is(&self, name: &str) -> bool {
        self.words[0] == name.as_bytes()
    }

    /// `take` or `give`.
    pub(super) fn is_step(&self, step: &str) -> bool {
        self.words
            .get(4)
            .is_some_and(|word| word == step.as_bytes())
    }
}

impl Relay {
    pub(super) fn to(redis: &Redis) -> Self {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), redis.address());
        let (connections, gate, is_stopped) = Default::default();
        let shared = Arc::new(Shared {
            rule: Mutex::new(Arc::new(|_| Act::Pass)),
            connections,
            gate,
            is_stopped,
        });
        let relay = Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::clone(&shared),
        };
        thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.is_stopped.load(SeqCst))
            {
                let (shared, target) = (Arc::clone(&shared), target.clone());
                let number = shared.connections.fetch_add(1, SeqCst);
                thread::spawn(move || shared.serve(number, client, TcpStream::connect(target)?));
            }
        });
        relay
    }

    pub(super) fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    pub(super) fn rule(&self, rule: impl Fn(&Seen) -> Act + Send + Sync + 'static) {
        *self.shared.rule.lock() = Arc::new(rule);
    }

    /// Applies `act` to the next command of this step alone. The flag says when that has come.
    pub(super) fn once(&self, step: &'static str, act: fn() -> Act) -> Arc<AtomicBool> {
        let has_come = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&has_come);
        self.rule(move |seen| {
            if seen.is_step(step) && !flag.swap(true, SeqCst) {
                act()
            } else {
                Act::Pass
            }
        });
        has_come
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

impl Shared {
    fn serve(&self, connection: usize, client: TcpStream, redis: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let [mut client, mut redis] = [client, redis].map(BufReader::new);
        loop {
            let (mut command, mut answer, mut words) = (Vec::new(), Vec::new(), Vec::new());
            read(&mut client, &mut command, &mut words)?;
            let rule = Arc::clone(&self.rule.lock());
            let act = rule(&Seen { connection, words });
            if let Act::Say(line) = act {
                client
                    .get_mut()
                    .write_all(format!("{line}\r\n").as_bytes())?;
                continue;
            }
            drop(matches!(act, Act::DeliverLate).then(|| self.gate.read()));
            redis.get_mut().write_all(&command)?;
            read(&mut redis, &mut answer, &mut Vec::new())?;
            drop(matches!(act, Act::AnswerLate | Act::LoseAnswerLate).then(|| self.gate.read()));
            if matches!(act, Act::LoseAnswer | Act::LoseAnswerLate) {
                return Ok(());
            }
            client.get_mut().write_all(&answer)?;
        }
    }
}

/// Reads one value, and keeps its bytes and the strings in it.
fn read(from: &mut impl BufRead, bytes: &mut Vec<u8>, words: &mut Vec<Vec<u8>>) -> io::Result<()> {
    let mut line = String::new();
    from.read_line(&mut line)?;
    bytes.extend(line.bytes());
    let (kind, length) = line
        .split_at_checked(1)
        .ok_or(io::ErrorKind::UnexpectedEof)?;
    match (kind, length.trim().parse::<usize>()) {
        ("*", Ok(count)) => (0..count).try_for_each(|_| read(from, bytes, words))?,
        ("$", Ok(length)) => {
            let mut word = vec![0; length + 2];
            from.read_exact(&mut word)?;
            bytes.extend(&word);
            words.push(word[..length].to_vec());
        }
        _ => {}
    }
    Ok(())
}
