//! Finding out which master has which keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::resp::{Command, Reply, SLOTS};
use super::server::{ErrorReply, RedisError, Server};
use super::target::Address;
use super::{Client, ask};
use crate::store::StoreError;

/// The layout is refreshed this often even when nothing suggests that it has changed.
const REFRESH_EVERY: Duration = Duration::from_secs(5);
/// The time for one server to describe the layout, when there are others to ask.
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Layout {
    /// The first and last slot of each range, in order. A lone master has them all.
    ranges: Vec<Range>,
    found: Option<Instant>,
}

type Range = (u16, u16, Arc<Server>);

impl Layout {
    pub(super) fn master_of(&self, slot: u16) -> Option<&Arc<Server>> {
        let (first, _, server) = self
            .ranges
            .get(self.ranges.partition_point(|(_, last, _)| *last < slot))?;
        (*first <= slot).then_some(server)
    }

    pub(super) fn masters(&self) -> Vec<Arc<Server>> {
        let mut masters: Vec<_> = self
            .ranges
            .iter()
            .map(|(.., server)| Arc::clone(server))
            .collect();
        masters.sort_by_cached_key(|server| server.name());
        masters.dedup_by(|a, b| Arc::ptr_eq(a, b));
        masters
    }
}

impl Client {
    /// Follows failovers and moved slots. Sentinels are asked every time, because a master that
    /// they have replaced goes on taking writes for some seconds.
    pub(crate) async fn refresh(&self) -> Result<(), StoreError> {
        let may_be_stale = self.may_be_stale.swap(false, Relaxed);
        // Ask another server first: the one that described the failing layout may be cut off
        // itself.
        self.first_seed.fetch_add(may_be_stale.into(), Relaxed);
        let is_old = self
            .layout
            .load()
            .found
            .is_none_or(|found| found.elapsed() > REFRESH_EVERY);
        if may_be_stale || is_old || self.target.sentinel.is_some() {
            self.discover().await
        } else {
            Ok(())
        }
    }

    pub(crate) async fn discover(&self) -> Result<(), StoreError> {
        let before = self.masters();
        let is_seed =
            |master: &Arc<Server>| self.seeds.iter().any(|seed| Arc::ptr_eq(seed, master));
        let members = before
            .iter()
            .filter(|master| self.target.sentinel.is_none() && !is_seed(master));
        let sources: Vec<_> = self.seeds.iter().chain(members).collect();
        let turn = if sources.len() > 1 && !before.is_empty() {
            DESCRIBE_TIMEOUT.min(self.timeout)
        } else {
            self.timeout
        };
        let first = self.first_seed.load(Relaxed) % sources.len().max(1);
        let mut error = None;
        for (index, source) in sources
            .iter()
            .enumerate()
            .cycle()
            .skip(first)
            .take(sources.len())
        {
            let described = tokio::time::timeout(turn, self.describe(source)).await;
            match described.unwrap_or_else(|_| Err(source.error(RedisError::Timeout))) {
                Ok(ranges) => {
                    self.first_seed.store(index, Relaxed);
                    self.adopt(
                        Layout {
                            ranges,
                            found: Some(Instant::now()),
                        },
                        &before,
                    );
                    return Ok(());
                }
                Err(cause) => error = error.or(Some(cause)),
            }
        }
        Err(error.unwrap_or(StoreError::Busy))
    }

    fn adopt(&self, layout: Layout, before: &[Arc<Server>]) {
        let masters = layout.masters();
        if !masters
            .iter()
            .map(Arc::as_ptr)
            .eq(before.iter().map(Arc::as_ptr))
            && !before.is_empty()
        {
            let addresses: Vec<_> = masters.iter().map(|server| server.name()).collect();
            tracing::info!(masters = addresses.join(" "), "Redis has new masters");
        }
        self.layout.store(Arc::new(layout));
        self.servers_seen.lock().retain(|servers_seen| {
            masters
                .iter()
                .chain(&self.seeds)
                .any(|used| Arc::ptr_eq(used, servers_seen))
        });
    }

    async fn describe(&self, source: &Arc<Server>) -> Result<Vec<Range>, StoreError> {
        let question = async |command: Command| ask(source, &command, false, false).await;
        let everything = |master| Ok(vec![(0, SLOTS - 1, master)]);
        if let Some((name, _)) = &self.target.sentinel {
            let reply = question(
                Command::new("SENTINEL")
                    .arg("GET-MASTER-ADDR-BY-NAME")
                    .arg(name),
            )
            .await;
            let address = address(
                &reply.map_err(|error| source.error(error))?,
                &source.address,
            );
            source.note_success();
            return everything(
                self.server(
                    &address.ok_or_else(|| source.error("it knows no master of that name"))?,
                ),
            );
        }
        let hello = match question(Command::new("HELLO").arg("2")).await {
            // A proxy in front of Redis may not know the command.
            Err(RedisError::Refused(ErrorReply::Other(text))) if text.starts_with("ERR") => {
                Reply::Nil
            }
            hello => hello.map_err(|error| source.error(error))?,
        };
        match (hello.field("mode"), hello.field("role")) {
            (Some("sentinel"), _) => {
                Err(source.error("it is a Sentinel; use redis+sentinel://HOST:PORT/MASTER"))
            }
            (Some("cluster"), _) => {
                let slots = question(Command::new("CLUSTER").arg("SLOTS"))
                    .await
                    .map_err(|error| source.error(error))?;
                self.ranges(&slots, &source.address)
                    .ok_or_else(|| source.error("its cluster has no usable slots"))
            }
            // Nodes that chose different servers would each count a user's limit separately.
            _ if self.seeds.len() > 1 => {
                Err(source.error("it is not in a cluster, so the URL must name it alone"))
            }
            (_, Some("replica")) => Err(source.error(ErrorReply::Demoted)),
            _ => everything(Arc::clone(source)),
        }
    }

    fn ranges(&self, slots: &Reply, sender: &Address) -> Option<Vec<Range>> {
        let range = |range: &Reply| {
            let [Reply::Number(first), Reply::Number(last), master, ..] = range.items() else {
                return None;
            };
            Some((
                u16::try_from(*first).ok()?,
                u16::try_from(*last).ok()?,
                self.server(&address(master, sender)?),
            ))
        };
        let mut ranges: Vec<_> = slots.items().iter().filter_map(range).collect();
        ranges.sort_by_key(|(first, ..)| *first);
        (!ranges.is_empty()).then_some(ranges)
    }
}

/// From a list that starts with a host and a port.
fn address(reply: &Reply, sender: &Address) -> Option<Address> {
    let [host, port, ..] = reply.items() else {
        return None;
    };
    let port = if let Reply::Number(port) = port {
        &port.to_string()
    } else {
        port.text()?
    };
    Address::announced(
        &format!("{}:{port}", host.text().unwrap_or_default()),
        sender,
    )
}
