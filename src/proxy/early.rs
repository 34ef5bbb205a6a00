//! Writes the rest of a request that the app has answered before reading it all.
//!
//! A task of its own takes the connection over, because the writing must depend neither on the
//! client reading the response nor on the client staying.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};

use super::Peer;
use super::pool::ReturnTo;
use super::upstream_connection::{UpstreamConnection, WriteProgress};

/// Whether all of a request has been written to the app.
#[must_use]
pub(crate) enum Delivery {
    Whole,
    Cut,
    /// Still being written. The channel gets a message on success, and is closed on failure.
    Pending(oneshot::Receiver<()>),
}

impl Delivery {
    /// Waits for as long as the app goes on reading.
    pub(crate) async fn completes(self) -> bool {
        match self {
            Self::Whole => true,
            Self::Cut => false,
            Self::Pending(written) => written.await.is_ok(),
        }
    }
}

/// Gives the connection back if the writing ends before the response does.
pub(super) type Handback = oneshot::Receiver<(Box<UpstreamConnection>, ReturnTo)>;

/// The requests of one client connection that are being written after their responses.
#[derive(Default)]
pub(super) struct Uploads {
    count: Cell<usize>,
    ended: Notify,
}

impl Uploads {
    pub(super) fn any(&self) -> bool {
        self.count.get() > 0
    }

    pub(super) async fn fewer_than(&self, limit: usize) {
        while self.count.get() >= limit {
            self.ended.notified().await;
        }
    }
}

/// Counts as one of a client's [`Uploads`]. Shutdown waits for whatever holds a peer.
struct UploadGuard(Rc<Peer>);

impl UploadGuard {
    fn new(peer: &Rc<Peer>) -> Self {
        peer.uploads.count.update(|count| count + 1);
        Self(Rc::clone(peer))
    }
}

impl Drop for UploadGuard {
    fn drop(&mut self) {
        self.0.uploads.count.update(|count| count - 1);
        self.0.uploads.ended.notify_waiters();
    }
}

/// `timeout` is how long the app may read nothing.
#[cold]
pub(super) fn write_rest(
    mut connection: Box<UpstreamConnection>,
    return_to: ReturnTo,
    peer: &Rc<Peer>,
    timeout: Duration,
) -> (Handback, Delivery) {
    let (give_back, handback) = oneshot::channel();
    let (confirm, written) = oneshot::channel();
    let guard = UploadGuard::new(peer);
    tokio::task::spawn_local(async move {
        let _guard = guard;
        let writing = poll_fn(|cx| connection.poll_written(cx, timeout)).await;
        if writing == WriteProgress::Done {
            let _ = confirm.send(());
        }
        // Another client's request must not wait behind this body. A handshake needs its
        // connection, though.
        let return_to = match (writing, return_to) {
            (WriteProgress::Done, return_to @ ReturnTo::Client(..)) => return_to,
            _ => ReturnTo::Nowhere,
        };
        if connection.is_free() {
            return_to.put(connection);
        } else {
            let _ = give_back.send((connection, return_to));
        }
    });
    (handback, Delivery::Pending(written))
}
