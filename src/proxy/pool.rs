//! Where a connection to an app waits between requests.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::Peer;
use super::pinned::Label;
use super::upstream_connection::Link;
use crate::util::limits::files;

const MAX_IDLE_LINKS: usize = 1024;

/// Where a connection goes once its answer has ended.
#[derive(Default)]
pub(super) enum Home {
    /// It is closed.
    #[default]
    Nowhere,
    /// Anybody may use it within this time.
    Pool(Rc<Pool>, Duration),
    /// The app may have tied a user to it.
    Client(Rc<Peer>, Box<Label>),
}

impl Home {
    pub(super) fn put(self, link: Box<Link>) {
        match self {
            Self::Nowhere => {}
            Self::Pool(pool, lifetime) => pool.put(link, lifetime),
            Self::Client(peer, label) => peer.pinned.put(*label, link),
        }
    }
}

/// One worker's unused connections to one server, the most recently used last.
#[derive(Default)]
#[expect(
    clippy::vec_box,
    reason = "a link is large, and moves in and out with each request"
)]
pub(super) struct Pool(RefCell<Vec<Box<Link>>>);

impl Pool {
    pub(super) fn take(&self, now: Instant) -> Option<Box<Link>> {
        let mut idle = self.0.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find_map(|mut link| (link.usable_until > now && link.is_free()).then_some(link))
    }

    fn put(&self, mut link: Box<Link>, lifetime: Duration) {
        let mut idle = self.0.borrow_mut();
        if idle.len() < MAX_IDLE_LINKS {
            link.usable_until = Instant::now() + lifetime;
            idle.push(link);
        }
    }

    /// Closes the connections that are too old, or all if their files are needed. Says whether any are left.
    pub(super) fn sweep(&self, now: Instant) -> bool {
        let mut idle = self.0.borrow_mut();
        if files::are_short() {
            idle.clear();
        }
        idle.retain(|link| link.usable_until > now);
        !idle.is_empty()
    }
}
