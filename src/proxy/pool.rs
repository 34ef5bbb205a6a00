//! Where a connection to an app waits between requests.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::Peer;
use super::pinned::PinState;
use super::upstream_connection::UpstreamConnection;
use crate::util::limits::files;

const MAX_IDLE_CONNECTIONS: usize = 1024;

/// Where a connection goes once its response has ended.
#[derive(Default)]
pub(super) enum ReturnTo {
    /// It is closed.
    #[default]
    Nowhere,
    /// Anybody may use it within this time.
    Pool(Rc<Pool>, Duration),
    /// The app may have tied a user to it.
    Client(Rc<Peer>, Box<PinState>),
    /// The request that has used it has more to send on it.
    Slot(Rc<Cell<Option<Box<UpstreamConnection>>>>),
}

impl ReturnTo {
    pub(super) fn put(self, connection: Box<UpstreamConnection>) {
        match self {
            Self::Nowhere => {}
            Self::Pool(pool, lifetime) => pool.put(connection, lifetime),
            Self::Client(peer, pin) => peer.pinned.put(*pin, connection),
            Self::Slot(slot) => slot.set(Some(connection)),
        }
    }
}

/// One worker's unused connections to one server, the most recently used last.
#[derive(Default)]
#[expect(
    clippy::vec_box,
    reason = "a connection is large, and moves in and out with each request"
)]
pub(super) struct Pool(RefCell<Vec<Box<UpstreamConnection>>>);

impl Pool {
    pub(super) fn take(&self, now: Instant) -> Option<Box<UpstreamConnection>> {
        let mut idle = self.0.borrow_mut();
        while let Some(mut connection) = idle.pop() {
            if connection.usable_until > now && connection.is_free() {
                return Some(connection);
            }
        }
        None
    }

    fn put(&self, mut connection: Box<UpstreamConnection>, lifetime: Duration) {
        let mut idle = self.0.borrow_mut();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            connection.usable_until = Instant::now() + lifetime;
            idle.push(connection);
        }
    }

    /// Closes the connections that are too old, or all if their files are needed. Says whether any
    /// are left.
    pub(super) fn sweep(&self, now: Instant) -> bool {
        let mut idle = self.0.borrow_mut();
        if files::are_short() {
            idle.clear();
        }
        idle.retain(|connection| connection.usable_until > now);
        !idle.is_empty()
    }
}
