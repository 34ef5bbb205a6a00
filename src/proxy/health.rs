//! Which of the apps' servers are failing, as all workers together have found.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::util::upstream::Server;

/// How long a failing server gets no requests while another can take them.
const UNAVAILABLE_FOR: Duration = Duration::from_secs(10);
/// Consecutive failed exchanges after which a server counts as failing, although it accepts
/// connections.
const MAX_FAILURES: u32 = 3;

/// Lists only servers with recorded failures. While there are none, a request takes no lock.
#[derive(Default)]
pub(crate) struct Health {
    has_any: AtomicBool,
    by_server: RwLock<HashMap<u64, ServerHealth>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct ServerHealth {
    failures: u32,
    unavailable_until: Option<Instant>,
    fails_check: bool,
}

impl Health {
    pub(crate) fn is_failing(&self, server: &Server) -> bool {
        let status = self.status(server);
        status.fails_check
            || status
                .unavailable_until
                .is_some_and(|until| until > Instant::now())
    }

    /// Forgets all but these servers.
    pub(crate) fn retain<'a>(&self, servers: impl Iterator<Item = &'a Server> + Clone) {
        if !self.has_any.load(Relaxed) {
            return;
        }
        let mut by_server = self.by_server.write();
        by_server.retain(|key, _| servers.clone().any(|server| server.health_key == *key));
        self.has_any.store(!by_server.is_empty(), Relaxed);
    }

    pub(super) fn set_aside(&self, server: &Server) {
        self.update(server, |status| {
            status.unavailable_until = Some(Instant::now() + UNAVAILABLE_FOR)
        });
    }

    pub(super) fn count_failure(&self, server: &Server) {
        self.update(server, |status| {
            status.failures = status.failures.saturating_add(1);
            if status.failures >= MAX_FAILURES {
                status.unavailable_until = Some(Instant::now() + UNAVAILABLE_FOR);
            }
        });
    }

    pub(super) fn record_success(&self, server: &Server) {
        let status = self.status(server);
        if status.failures > 0 || status.unavailable_until.is_some() {
            self.update(server, |status| {
                *status = ServerHealth {
                    fails_check: status.fails_check,
                    ..ServerHealth::default()
                }
            });
        }
    }

    /// Records an active check, and logs a result that differs from the one before.
    pub(super) fn record_check(&self, server: &Server, passed: bool) {
        if self.status(server).fails_check == passed {
            self.update(server, |status| status.fails_check = !passed);
            tracing::warn!(server = server.origin, passed, "the health check changed");
        }
    }

    fn status(&self, server: &Server) -> ServerHealth {
        if !self.has_any.load(Relaxed) {
            return ServerHealth::default();
        }
        self.by_server
            .read()
            .get(&server.health_key)
            .copied()
            .unwrap_or_default()
    }

    fn update(&self, server: &Server, change: impl FnOnce(&mut ServerHealth)) {
        let mut by_server = self.by_server.write();
        let mut status = by_server.remove(&server.health_key).unwrap_or_default();
        change(&mut status);
        if status != ServerHealth::default() {
            by_server.insert(server.health_key, status);
        }
        self.has_any.store(!by_server.is_empty(), Relaxed);
    }
}
