//! A client for Redis and Valkey: alone, behind Sentinel, or as a cluster.
//!
//! It manages its connections itself, because history needs two things that general clients do not
//! promise: a command can be queued in order without waiting for its answer, and the caller learns
//! whether a command may have run twice. Each thread has one pipelined connection to each master.

mod layout;
mod link;
mod resp;
mod server;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use self::layout::Layout;
use self::link::{Answer, Link};
pub(super) use self::resp::{Command, Reply, Script};
pub(super) use self::server::Server;
use self::server::{Fault, Refusal};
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
    known: Mutex<Vec<Arc<Server>>>,
    /// Something suggests that the layout has changed.
    is_doubted: AtomicBool,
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
        let known = Mutex::new(if target.sentinel.is_some() {
            Vec::new()
        } else {
            seeds.clone()
        });
        let (layout, first_seed, is_doubted) = Default::default();
        let client = Self {
            target,
            timeout,
            seeds,
            first_seed,
            layout,
            known,
            is_doubted,
        };
        client.discover().await?;
        Ok(client)
    }

    /// Runs a command on the master of its key. The caller sets the deadline.
    pub(super) async fn call(&self, command: &Command) -> Result<Answered, StoreError> {
        let mut server = self.master_of(command.slot)?;
        let (mut is_asking, mut with_source, mut was_repeated, mut has_failed) =
            (false, false, false, false);
        for _ in 0..MAX_STEPS {
            let fault = match ask(&server, command, is_asking, with_source).await {
                Ok(reply) => {
                    server.note_success();
                    return Ok(Answered {
                        reply,
                        was_repeated,
                    });
                }
                Err(fault) => fault,
            };
            match &fault {
                Fault::Refused(Refusal::NoScript) => with_source = true,
                Fault::Refused(Refusal::Elsewhere { address, is_moved }) => {
                    let address = Address::announced(address, &server.address)
                        .ok_or_else(|| server.error(&fault))?;
                    self.is_doubted.fetch_or(*is_moved, Relaxed);
                    (server, is_asking) = (self.server(&address), !is_moved);
                }
                Fault::Full => return Err(StoreError::Busy),
                Fault::Refused(Refusal::Full) => return Err(StoreError::HistoryFull),
                _ => {
                    self.is_doubted.store(true, Relaxed);
                    let is_lost = matches!(fault, Fault::Lost(_));
                    let may_repeat = matches!(fault, Fault::Refused(Refusal::Demoted))
                        || is_lost && command.may_repeat;
                    if !may_repeat || std::mem::replace(&mut has_failed, true) {
                        return Err(server.error(&fault));
                    }
                    (server, is_asking, was_repeated) =
                        (self.master_of(command.slot)?, false, is_lost);
                }
            }
        }
        Err(server.error("its cluster keeps redirecting"))
    }

    /// As [`Self::call`], with a deadline of its own.
    pub(super) async fn run(&self, command: &Command) -> Result<Reply, StoreError> {
        let answered = tokio::time::timeout(self.timeout, self.call(command)).await;
        Ok(answered.map_err(|_| self.silence(command.slot))??.reply)
    }

    /// Queues a command at once, ahead of any that this thread sends later, if a connection is open.
    pub(super) fn post(&self, command: &Command) -> Option<Answer> {
        Link::existing(&self.master_of(command.slot).ok()?)?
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
            .unwrap_or(Err(Fault::Silent))
            .map_err(|fault| server.error(&fault))
    }

    pub(super) fn masters(&self) -> Vec<Arc<Server>> {
        self.layout.load().masters()
    }

    pub(super) fn master_for(&self, key: &[u8]) -> Result<Arc<Server>, StoreError> {
        self.master_of(resp::slot(key))
    }

    fn master_of(&self, slot: u16) -> Result<Arc<Server>, StoreError> {
        self.layout.load().master_of(slot).cloned().ok_or_else(|| {
            self.is_doubted.store(true, Relaxed);
            StoreError::Unavailable(format!("no master of the Redis cluster serves slot {slot}"))
        })
    }

    fn silence(&self, slot: u16) -> StoreError {
        self.is_doubted.store(true, Relaxed);
        self.master_of(slot)
            .map_or_else(|error| error, |server| server.error(&Fault::Silent))
    }

    fn server(&self, address: &Address) -> Arc<Server> {
        let mut known = self.known.lock();
        known
            .iter()
            .find(|server| server.address == *address)
            .cloned()
            .unwrap_or_else(|| {
                let server = Server::new(address, &self.target.access, self.timeout);
                known.push(Arc::clone(&server));
                server
            })
    }
}

async fn ask(
    server: &Arc<Server>,
    command: &Command,
    is_asking: bool,
    with_source: bool,
) -> Result<Reply, Fault> {
    let link = Link::to(server)?;
    if is_asking {
        link.send(&Command::new("ASKING"), false)?;
    }
    link.send(command, with_source)?.get().await
}
