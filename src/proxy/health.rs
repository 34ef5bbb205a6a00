//! Which of the apps' servers are failing, as all workers together have found.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::util::upstream::Server;

/// How long a failing server gets no requests while another can take them.
const SET_ASIDE: Duration = Duration::from_secs(10);
/// Broken exchanges in a row after which a server that does accept connections counts as failing.
const MAX_FAILURES: u32 = 3;

/// It lists only servers with something against them. While there is none, a request takes no lock.
#[derive(Default)]
pub(crate) struct Health {
    has_any: AtomicBool,
    by_server: RwLock<HashMap<u64, Faults>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Faults {
    failures: u32,
    aside_until: Option<Instant>,
    fails_check: bool,
}

impl Health {
    pub(crate) fn is_failing(&self, server: &Server) -> bool {
        let faults = self.faults(server);
        faults.fails_check
            || faults
                .aside_until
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
        self.change(server, |faults| {
            faults.aside_until = Some(Instant::now() + SET_ASIDE)
        });
    }

    pub(super) fn count_failure(&self, server: &Server) {
        self.change(server, |faults| {
            faults.failures = faults.failures.saturating_add(1);
            if faults.failures >= MAX_FAILURES {
                faults.aside_until = Some(Instant::now() + SET_ASIDE);
            }
        });
    }

    pub(super) fn answered(&self, server: &Server) {
        let faults = self.faults(server);
        if faults.failures > 0 || faults.aside_until.is_some() {
            self.change(server, |faults| {
                *faults = Faults {
                    fails_check: faults.fails_check,
                    ..Faults::default()
                }
            });
        }
    }

    /// Records an active check, and logs a result that differs from the one before.
    pub(super) fn checked(&self, server: &Server, passed: bool) {
        if self.faults(server).fails_check == passed {
            self.change(server, |faults| faults.fails_check = !passed);
            tracing::warn!(server = server.origin, passed, "the health check changed");
        }
    }

    fn faults(&self, server: &Server) -> Faults {
        if !self.has_any.load(Relaxed) {
            return Faults::default();
        }
        self.by_server
            .read()
            .get(&server.health_key)
            .copied()
            .unwrap_or_default()
    }

    fn change(&self, server: &Server, change: impl FnOnce(&mut Faults)) {
        let mut by_server = self.by_server.write();
        let mut faults = by_server.remove(&server.health_key).unwrap_or_default();
        change(&mut faults);
        if faults != Faults::default() {
            by_server.insert(server.health_key, faults);
        }
        self.has_any.store(!by_server.is_empty(), Relaxed);
    }
}
