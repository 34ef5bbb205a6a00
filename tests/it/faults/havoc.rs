//! The faults. Each lasts until there is evidence that it had an effect, and fails the test without it.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::clients::Progress;
use super::site::{NODES, Site};
use crate::services::Redis;
use crate::support::until;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    KillNode,
    KillNodeInMidRelease,
    PauseRedis,
    FlushRedis,
    ForceFailover,
    CrashRedis,
    PausePostgres,
    RestartPostgres,
    CrashPostgresInMidRelease,
}

impl Fault {
    pub(super) const ALL: [Self; 9] = [
        Self::KillNode,
        Self::KillNodeInMidRelease,
        Self::PauseRedis,
        Self::FlushRedis,
        Self::ForceFailover,
        Self::CrashRedis,
        Self::PausePostgres,
        Self::RestartPostgres,
        Self::CrashPostgresInMidRelease,
    ];

    /// Breaks something, and mends it.
    pub(super) fn strike(self, site: &Site, progress: &Progress, dice: &mut fastrand::Rng) {
        let kill = |node: usize| {
            site.nodes[node].lock().kill();
            node
        };
        let refusals =
            || wait_for_more(&format!("a 503 during {self:?}"), &progress.unavailable, 2);
        match self {
            Self::KillNode | Self::KillNodeInMidRelease => {
                let node = if self == Self::KillNode {
                    kill(dice.usize(..NODES))
                } else {
                    site.app.during_a_release(kill)
                };
                wait_for_more("clients to miss the node", &progress.unanswered, 2);
                site.nodes[node].lock().restart();
            }
            Self::PauseRedis => {
                // All of them, since a node may still be using the primary from before a failover.
                site.redis.servers.iter().for_each(|server| server.pause());
                refusals();
                site.redis.servers.iter().for_each(|server| server.resume());
            }
            Self::FlushRedis => {
                wait_for_writes(site);
                site.redis.primary().command(&["FLUSHALL"]);
            }
            Self::ForceFailover => {
                site.redis.fail_over();
                wait_for_writes(site);
            }
            Self::CrashRedis => {
                let former = site.redis.primary();
                former.stop();
                until("the sentinels to promote a replica", || {
                    site.redis.primary().port() != former.port()
                });
                wait_for_writes(site);
                former.start_again();
            }
            Self::PausePostgres => {
                site.postgres.pause();
                refusals();
                site.postgres.resume();
            }
            Self::RestartPostgres => {
                site.postgres.shut_down();
                refusals();
                site.postgres.start_again();
            }
            Self::CrashPostgresInMidRelease => {
                site.app.during_a_release(|_| site.postgres.stop());
                refusals();
                site.postgres.start_again();
            }
        }
    }
}

#[track_caller]
pub(super) fn wait_for_more(what: &str, counter: &AtomicUsize, more: usize) {
    for _ in 0..more {
        let before = counter.load(SeqCst);
        until(what, || counter.load(SeqCst) > before);
    }
}

/// Every person is a new user, so a primary that is in use gains keys.
#[track_caller]
fn wait_for_writes(site: &Site) {
    let keys = |primary: &Redis| primary.command(&["DBSIZE"]).parse::<usize>().unwrap();
    let before = keys(site.redis.primary());
    until("the nodes to write to the primary", || {
        keys(site.redis.primary()) > before
    });
}
