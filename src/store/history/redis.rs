//! A client for Redis and Valkey: alone, behind Sentinel, or as a cluster.
//!
//! It manages its connections itself, because history needs two things that general clients do not
//! promise: a command can be queued in order without waiting for its answer, and the caller learns
//! whether a command may have run twice. Each thread has one pipelined connection to each master.

mod connection;
mod layout;
mod resp;
mod server;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use self::connection::{Connection, PendingReply};
use self::layout::Layout;
pub(super) use self::resp::{Command, Reply, Script};
pub(super) use self::server::Server;
use self::server::{ErrorReply, RedisError};
use self::target::{Address, Target};
use crate::store::StoreError;

/// Redirections and new attempts, for one command.
const MAX_STEPS: usize = 6;

pub(super) struct Client {
    target: Target,
    pub(super) timeout: Duration,
    /// The servers that the URL names, and the one to ask first.
    seeds: Vec<Arc<Server>>,
    first_seed: AtomicUsize,
    layout: ArcSwap<Layout>,
    /// The masters in the layout, and any that a redirection has named since.
    servers_seen: Mutex<Vec<Arc<Server>>>,
    /// Set by an error or a redirection, so that the next refresh asks for the layout again.
    may_be_stale: AtomicBool,
}

pub(super) struct Answered {
    pub(super) reply: Reply,
    /// An earlier attempt may have run too.
    pub(super) was_repeated: bool,
}

impl Client {
    pub(super) async fn open(url: &str, timeout: Duration) -> Result<Self, StoreError> {
        let target = Target::parse(url)
            .map_err(|cause| StoreError::Unavailable(format!("--redis: {cause}")))?;
        let access = target
            .sentinel
            .as_ref()
            .map_or(&target.access, |(_, access)| access);
        let seeds: Vec<_> = target
            .seeds
            .iter()
            .map(|address| Server::new(address, access, timeout))
            .collect();
        let servers_seen = Mutex::new(if target.sentinel.is_some() {
            Vec::new()
        } else {
            seeds.clone()
        });
        let client = Self {
            target,
            timeout,
            seeds,
            first_seed: AtomicUsize::new(0),
            layout: ArcSwap::default(),
            servers_seen,
            may_be_stale: AtomicBool::new(false),
        };
        client.discover().await?;
        Ok(client)
    }

    /// Runs a command on the master of its key. The caller sets the deadline.
    pub(super) async fn call(&self, command: &Command) -> Result<Answered, StoreError> {
        let mut server = self.master_of(command.slot)?;
        let mut is_asking = false;
        let mut with_source = false;
        let mut was_repeated = false;
        let mut has_failed = false;
        for _ in 0..MAX_STEPS {
            let error = match ask(&server, command, is_asking, with_source).await {
                Ok(reply) => {
                    server.note_success();
                    return Ok(Answered {
                        reply,
                        was_repeated,
                    });
                }
                Err(error) => error,
            };
            match &error {
                RedisError::Refused(ErrorReply::NoScript) => with_source = true,
                RedisError::Refused(ErrorReply::Redirect { address, is_moved }) => {
                    let address = Address::announced(address, &server.address)
                        .ok_or_else(|| server.error(&error))?;
                    self.may_be_stale.fetch_or(*is_moved, Relaxed);
                    server = self.server(&address);
                    is_asking = !is_moved;
                }
                RedisError::Full => return Err(StoreError::Busy),
                RedisError::Refused(ErrorReply::Full) => return Err(StoreError::HistoryFull),
                _ => {
                    self.may_be_stale.store(true, Relaxed);
                    let is_lost = matches!(error, RedisError::Lost(_));
                    let may_repeat = matches!(error, RedisError::Refused(ErrorReply::Demoted))
                        || is_lost && command.may_repeat;
                    if !may_repeat || has_failed {
                        return Err(server.error(&error));
                    }
                    has_failed = true;
                    server = self.master_of(command.slot)?;
                    is_asking = false;
                    was_repeated = is_lost;
                }
            }
        }
        Err(server.error("its cluster keeps redirecting"))
    }

    /// As [`Self::call`], with a deadline of its own.
    pub(super) async fn run(&self, command: &Command) -> Result<Reply, StoreError> {
        let answered = tokio::time::timeout(self.timeout, self.call(command)).await;
        Ok(answered
            .map_err(|_| self.timeout_error(command.slot))??
            .reply)
    }

    /// Queues a command at once, ahead of any that this thread sends later, if a connection is open.
    pub(super) fn post(&self, command: &Command) -> Option<PendingReply> {
        Connection::existing(&self.master_of(command.slot).ok()?)?
            .send(command, false)
            .ok()
    }

    /// Runs a command that has no key on one server.
    pub(super) async fn run_on(
        &self,
        server: &Arc<Server>,
        command: &Command,
    ) -> Result<Reply, StoreError> {
        let reply = tokio::time::timeout(self.timeout, ask(server, command, false, false)).await;
        reply
            .unwrap_or(Err(RedisError::Timeout))
            .map_err(|error| server.error(&error))
    }

    pub(super) fn masters(&self) -> Vec<Arc<Server>> {
        self.layout.load().masters()
    }

    pub(super) fn master_for(&self, key: &[u8]) -> Result<Arc<Server>, StoreError> {
        self.master_of(resp::slot(key))
    }

    fn master_of(&self, slot: u16) -> Result<Arc<Server>, StoreError> {
        if let Some(master) = self.layout.load().master_of(slot) {
            return Ok(Arc::clone(master));
        }
        self.may_be_stale.store(true, Relaxed);
        Err(StoreError::Unavailable(format!(
            "no master of the Redis cluster serves slot {slot}"
        )))
    }

    fn timeout_error(&self, slot: u16) -> StoreError {
        self.may_be_stale.store(true, Relaxed);
        self.master_of(slot)
            .map_or_else(|error| error, |server| server.error(&RedisError::Timeout))
    }

    fn server(&self, address: &Address) -> Arc<Server> {
        let mut servers_seen = self.servers_seen.lock();
        if let Some(server) = servers_seen
            .iter()
            .find(|server| server.address == *address)
        {
            return Arc::clone(server);
        }
        let server = Server::new(address, &self.target.access, self.timeout);
        servers_seen.push(Arc::clone(&server));
        server
    }
}

async fn ask(
    server: &Arc<Server>,
    command: &Command,
    is_asking: bool,
    with_source: bool,
) -> Result<Reply, RedisError> {
    let connection = Connection::to(server)?;
    if is_asking {
        connection.send(&Command::new("ASKING"), false)?;
    }
    connection.send(command, with_source)?.get().await
}
