//! One thread's pipelined connection to one server.
//!
//! Callers add to a buffer, and a task on the same thread writes it out once they have all had
//! their turn. So the requests that arrive together share one system call each way.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, oneshot};

use super::resp::{self, Command, Reply};
use super::server::{Fault, Refusal, Server};

/// A quiet connection is pinged this often, which is under the shortest idle timeout that Redis has.
const TICK: Duration = Duration::from_millis(400);
const MAX_WAITING: usize = 1 << 16;
const MAX_UNSENT: usize = 32 << 20;
const MAX_SPARE: usize = 1 << 20;

thread_local! {
    static LINKS: RefCell<Vec<Rc<Link>>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Link {
    server: Weak<Server>,
    state: RefCell<State>,
    has_work: Notify,
}

#[derive(Default)]
struct State {
    phase: Phase,
    unsent: Vec<u8>,
    waiting: VecDeque<oneshot::Sender<Result<Reply, Fault>>>,
    /// Replies so far.
    heard: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Connecting,
    Open,
    Closed,
}

/// A reply that is on its way. It comes, or fails, within about the server's patience.
pub(crate) struct Answer(oneshot::Receiver<Result<Reply, Fault>>);

/// Closes the link even if its task is dropped along with the runtime.
struct Owner(Rc<Link>);

impl Answer {
    pub(crate) async fn get(self) -> Result<Reply, Fault> {
        self.0.await.unwrap_or(Err(Fault::Silent))
    }
}

impl Link {
    /// This thread's link. A new one takes commands at once, and sends them when it has connected.
    pub(super) fn to(server: &Arc<Server>) -> Result<Rc<Self>, Fault> {
        if let Some(link) = Self::find(server) {
            return Ok(link);
        }
        server.admit()?;
        let link = Rc::new(Self {
            server: Arc::downgrade(server),
            state: RefCell::default(),
            has_work: Notify::new(),
        });
        LINKS.with_borrow_mut(|links| {
            links.retain(|link| link.phase() != Phase::Closed);
            links.push(Rc::clone(&link));
        });
        tokio::task::spawn_local(Owner(Rc::clone(&link)).run(Arc::clone(server)));
        Ok(link)
    }

    /// This thread's link, if it is open.
    pub(super) fn existing(server: &Arc<Server>) -> Option<Rc<Self>> {
        Self::find(server).filter(|link| link.phase() == Phase::Open)
    }

    fn find(server: &Arc<Server>) -> Option<Rc<Self>> {
        let is_it = |link: &&Rc<Self>| {
            link.server.as_ptr() == Arc::as_ptr(server) && link.phase() != Phase::Closed
        };
        LINKS
            .try_with(|links| links.borrow().iter().find(is_it).cloned())
            .ok()?
    }

    fn phase(&self) -> Phase {
        self.state.borrow().phase
    }

    pub(super) fn send(&self, command: &Command, with_source: bool) -> Result<Answer, Fault> {
        let mut state = self.state.borrow_mut();
        if state.waiting.len() >= MAX_WAITING || state.unsent.len() >= MAX_UNSENT {
            return Err(Fault::Full);
        }
        if state.unsent.is_empty() {
            self.has_work.notify_one();
        }
        command.write(with_source, &mut state.unsent);
        let (sender, receiver) = oneshot::channel();
        state.waiting.push_back(sender);
        Ok(Answer(receiver))
    }

    async fn write(&self, mut stream: impl AsyncWrite + Unpin) -> Result<Infallible, Fault> {
        let mut batch = Vec::new();
        loop {
            self.has_work.notified().await;
            std::mem::swap(&mut batch, &mut self.state.borrow_mut().unsent);
            stream.write_all(&batch).await.map_err(lost)?;
            stream.flush().await.map_err(lost)?;
            batch.clear();
            batch.shrink_to(MAX_SPARE);
        }
    }

    fn deliver(&self, reply: Reply) -> Result<(), Fault> {
        let mut state = self.state.borrow_mut();
        state.heard += 1;
        let caller = state
            .waiting
            .pop_front()
            .ok_or_else(|| lost("the server spoke out of turn"))?;
        let result = if let Reply::Error(text) = reply {
            Err(Fault::Refused(Refusal::of(&text)))
        } else {
            Ok(reply)
        };
        let is_demoted = matches!(result, Err(Fault::Refused(Refusal::Demoted)));
        drop(caller.send(result));
        // A demoted master keeps its connections open, while its name may already lead to the new one.
        if is_demoted {
            Err(Fault::Refused(Refusal::Demoted))
        } else {
            Ok(())
        }
    }

    /// Pings while it is quiet, and gives up on a server that has stopped answering. Time is
    /// counted in ticks, so that a stall of this thread is not held against the server.
    async fn watch(&self, timeout: Duration) -> Result<Infallible, Fault> {
        let (mut before, mut silence) = (0, Duration::ZERO);
        loop {
            tokio::time::sleep(TICK).await;
            let (heard, is_idle) = {
                let state = self.state.borrow();
                (state.heard, state.waiting.is_empty())
            };
            let news = heard - std::mem::replace(&mut before, heard);
            silence = if is_idle || news > 0 {
                Duration::ZERO
            } else {
                silence + TICK
            };
            if silence >= timeout + TICK {
                return Err(Fault::Silent);
            }
            if is_idle && self.server.strong_count() == 0 {
                return Err(lost("the server is no longer needed"));
            }
            // One reply may be that to the last ping.
            if is_idle && news <= 1 {
                self.send(&Command::new("PING"), false)?;
            }
        }
    }

    fn close(&self, fault: &Fault) {
        let State { waiting, .. } = self.state.replace(State {
            phase: Phase::Closed,
            ..State::default()
        });
        waiting
            .into_iter()
            .for_each(|caller| drop(caller.send(Err(fault.clone()))));
    }
}

impl Owner {
    async fn run(self, server: Arc<Server>) {
        let (link, timeout) = (&self.0, server.timeout);
        let connected = tokio::time::timeout(timeout, server.connect())
            .await
            .unwrap_or(Err(Fault::Silent));
        drop(server);
        let Err(fault) = async {
            let (reader, writer) = tokio::io::split(connected?);
            link.state.borrow_mut().phase = Phase::Open;
            tokio::select! {
                biased;
                end = resp::read(reader, resp::MAX_REPLY, |reply| link.deliver(reply).err().map(Err)) => end,
                end = link.write(writer) => end,
                end = link.watch(timeout) => end,
            }
        }
        .await;
        // A server may close a connection and be well. The next attempt to connect will tell.
        if let Some(server) = link
            .server
            .upgrade()
            .filter(|_| !matches!(fault, Fault::Lost(_) | Fault::Full))
        {
            server.note_failure(&fault);
        }
        // A refusal was of one command. Nothing is known of those behind it.
        link.close(&if matches!(fault, Fault::Refused(_)) {
            lost(fault)
        } else {
            fault
        });
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.close(&Fault::Silent);
    }
}

fn lost(cause: impl ToString) -> Fault {
    Fault::Lost(cause.to_string())
}
