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
use super::server::{ErrorReply, RedisError, Server};

/// A quiet connection is pinged this often, which is under the shortest idle timeout that Redis has.
const TICK: Duration = Duration::from_millis(400);
const MAX_WAITING: usize = 1 << 16;
const MAX_UNSENT: usize = 32 << 20;
const MAX_SPARE: usize = 1 << 20;

thread_local! {
    static CONNECTIONS: RefCell<Vec<Rc<Connection>>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Connection {
    server: Weak<Server>,
    state: RefCell<ConnectionState>,
    has_work: Notify,
}

#[derive(Default)]
struct ConnectionState {
    phase: Phase,
    unsent: Vec<u8>,
    waiting: VecDeque<oneshot::Sender<Result<Reply, RedisError>>>,
    /// The number of replies so far.
    replies: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Connecting,
    Open,
    Closed,
}

/// A reply that is on its way. It comes, or fails, within about the server's timeout.
pub(crate) struct PendingReply(oneshot::Receiver<Result<Reply, RedisError>>);

/// Closes the connection even if its task is dropped along with the runtime.
struct ConnectionTask(Rc<Connection>);

impl PendingReply {
    pub(crate) async fn get(self) -> Result<Reply, RedisError> {
        self.0.await.unwrap_or(Err(RedisError::Timeout))
    }
}

impl Connection {
    /// This thread's connection. A new one takes commands at once, and sends them when it has connected.
    pub(super) fn to(server: &Arc<Server>) -> Result<Rc<Self>, RedisError> {
        if let Some(connection) = Self::find(server) {
            return Ok(connection);
        }
        server.check_backoff()?;
        let connection = Rc::new(Self {
            server: Arc::downgrade(server),
            state: RefCell::default(),
            has_work: Notify::new(),
        });
        CONNECTIONS.with_borrow_mut(|links| {
            links.retain(|connection| connection.phase() != Phase::Closed);
            links.push(Rc::clone(&connection));
        });
        tokio::task::spawn_local(ConnectionTask(Rc::clone(&connection)).run(Arc::clone(server)));
        Ok(connection)
    }

    /// This thread's connection, if it is open.
    pub(super) fn existing(server: &Arc<Server>) -> Option<Rc<Self>> {
        Self::find(server).filter(|connection| connection.phase() == Phase::Open)
    }

    fn find(server: &Arc<Server>) -> Option<Rc<Self>> {
        let is_it = |connection: &&Rc<Self>| {
            connection.server.as_ptr() == Arc::as_ptr(server) && connection.phase() != Phase::Closed
        };
        CONNECTIONS
            .try_with(|links| links.borrow().iter().find(is_it).cloned())
            .ok()?
    }

    fn phase(&self) -> Phase {
        self.state.borrow().phase
    }

    pub(super) fn send(
        &self,
        command: &Command,
        with_source: bool,
    ) -> Result<PendingReply, RedisError> {
        let mut state = self.state.borrow_mut();
        if state.waiting.len() >= MAX_WAITING || state.unsent.len() >= MAX_UNSENT {
            return Err(RedisError::Full);
        }
        if state.unsent.is_empty() {
            self.has_work.notify_one();
        }
        command.write(with_source, &mut state.unsent);
        let (sender, receiver) = oneshot::channel();
        state.waiting.push_back(sender);
        Ok(PendingReply(receiver))
    }

    async fn write(&self, mut stream: impl AsyncWrite + Unpin) -> Result<Infallible, RedisError> {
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

    fn deliver(&self, reply: Reply) -> Result<(), RedisError> {
        let mut state = self.state.borrow_mut();
        state.replies += 1;
        let caller = state
            .waiting
            .pop_front()
            .ok_or_else(|| lost("the server spoke out of turn"))?;
        let result = if let Reply::Error(text) = reply {
            Err(RedisError::Refused(ErrorReply::of(&text)))
        } else {
            Ok(reply)
        };
        let is_demoted = matches!(result, Err(RedisError::Refused(ErrorReply::Demoted)));
        let _ = caller.send(result);
        // A demoted master keeps its connections open, while its name may already lead to the new one.
        if is_demoted {
            Err(RedisError::Refused(ErrorReply::Demoted))
        } else {
            Ok(())
        }
    }

    /// Pings while it is quiet, and gives up on a server that has stopped answering. Time is
    /// counted in ticks, so that a stall of this thread is not held against the server.
    async fn watch(&self, timeout: Duration) -> Result<Infallible, RedisError> {
        let mut before = 0;
        let mut silence = Duration::ZERO;
        loop {
            tokio::time::sleep(TICK).await;
            let replies = self.state.borrow().replies;
            let is_idle = self.state.borrow().waiting.is_empty();
            let new_replies = replies - before;
            before = replies;
            silence = if is_idle || new_replies > 0 {
                Duration::ZERO
            } else {
                silence + TICK
            };
            if silence >= timeout + TICK {
                return Err(RedisError::Timeout);
            }
            if is_idle && self.server.strong_count() == 0 {
                return Err(lost("the server is no longer needed"));
            }
            // One reply may be that to the last ping.
            if is_idle && new_replies <= 1 {
                self.send(&Command::new("PING"), false)?;
            }
        }
    }

    fn close(&self, error: &RedisError) {
        let ConnectionState { waiting, .. } = self.state.replace(ConnectionState {
            phase: Phase::Closed,
            ..ConnectionState::default()
        });
        for caller in waiting {
            let _ = caller.send(Err(error.clone()));
        }
    }
}

impl ConnectionTask {
    async fn run(self, server: Arc<Server>) {
        let connection = &self.0;
        let timeout = server.timeout;
        let connected = tokio::time::timeout(timeout, server.connect())
            .await
            .unwrap_or(Err(RedisError::Timeout));
        drop(server);
        let Err(error) = async {
            let (reader, writer) = tokio::io::split(connected?);
            connection.state.borrow_mut().phase = Phase::Open;
            tokio::select! {
                biased;
                end = resp::read(reader, resp::MAX_REPLY, |reply| connection.deliver(reply).err().map(Err)) => end,
                end = connection.write(writer) => end,
                end = connection.watch(timeout) => end,
            }
        }
        .await;
        // A healthy server may close a connection, so only a failed reconnect counts against it.
        let is_servers_error = !matches!(error, RedisError::Lost(_) | RedisError::Full);
        if is_servers_error && let Some(server) = connection.server.upgrade() {
            server.note_failure(&error);
        }
        // An error reply concerns one command. Those queued behind it may or may not have run.
        connection.close(&if matches!(error, RedisError::Refused(_)) {
            lost(error)
        } else {
            error
        });
    }
}

impl Drop for ConnectionTask {
    fn drop(&mut self) {
        self.0.close(&RedisError::Timeout);
    }
}

fn lost(cause: impl ToString) -> RedisError {
    RedisError::Lost(cause.to_string())
}
