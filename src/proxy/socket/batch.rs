//! Makes a thread's reads and writes in rounds.
//!
//! All sockets that have become readable are read, then their owners run, and then all that those
//! have written is sent. The gateway's code and the kernel's thus each run in a stretch, with warm
//! caches, and a peer is woken once for several messages. With one socket ready, nothing waits.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use slab::Slab;

use super::{Shared, Socket};

/// With fewer sockets in a round, waiting for the others gains less than it costs.
const CROWD: usize = 3;

/// Each list holds a socket about once, so the number of sockets bounds them.
#[derive(Default)]
struct Rounds {
    sockets: RefCell<Slab<Weak<Shared>>>,
    readable: RefCell<Vec<usize>>,
    written: RefCell<Vec<Socket>>,
    /// Set while the task that makes the rounds is waiting.
    task: Cell<Option<Waker>>,
    is_started: Cell<bool>,
    /// How many sockets the last round that read any has read.
    crowd: Cell<usize>,
}

thread_local!(static ROUNDS: Rounds = Rounds::default());

/// A socket's place on its thread's list. The runtime of that thread is the only one to wake it.
struct Place(usize);

impl Wake for Place {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let _ = ROUNDS.try_with(|rounds| {
            rounds.readable.borrow_mut().push(self.0);
            rounds.wake();
        });
    }
}

/// Keeps a socket on the list. It has the socket read in the next round when it is woken.
pub(super) struct Ticket {
    place: usize,
    pub(super) waker: Waker,
}

impl Ticket {
    pub(super) fn new(socket: Weak<Shared>) -> Self {
        ROUNDS.with(|rounds| {
            if !rounds.is_started.replace(true) {
                tokio::task::spawn_local(tokio::task::coop::unconstrained(run()));
            }
            let place = rounds.sockets.borrow_mut().insert(socket);
            Self {
                place,
                waker: Arc::new(Place(place)).into(),
            }
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let _ = ROUNDS.try_with(|rounds| rounds.sockets.borrow_mut().try_remove(self.place));
    }
}

pub(super) fn send_later(socket: Socket) {
    ROUNDS.with(|rounds| {
        rounds.written.borrow_mut().push(socket);
        rounds.wake();
    });
}

/// Lets the task run again after all that are ready now.
pub(crate) async fn next_turn() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Lets the round's other requests come as far as this one. A scored request runs more code than
/// the processor's first cache holds, so it is cheaper for them all to take each stretch together.
pub(crate) async fn keep_in_step() {
    if ROUNDS.with(|rounds| rounds.crowd.get() >= CROWD) {
        next_turn().await;
    }
}

impl Rounds {
    /// A task that is woken runs after all that are ready now.
    fn wake(&self) {
        if let Some(task) = self.task.take() {
            task.wake();
        }
    }
}

async fn run() {
    let (mut written, mut readable) = (Vec::new(), Vec::new());
    poll_fn(|cx| {
        ROUNDS.with(|rounds| {
            rounds.task.set(Some(cx.waker().clone()));
            std::mem::swap(&mut written, &mut rounds.written.borrow_mut());
            written.drain(..).for_each(|socket: Socket| socket.send());
            std::mem::swap(&mut readable, &mut rounds.readable.borrow_mut());
            rounds.crowd.update(|crowd| {
                if readable.is_empty() {
                    crowd
                } else {
                    readable.len()
                }
            });
            for place in readable.drain(..) {
                let shared: Option<Rc<_>> =
                    rounds.sockets.borrow().get(place).and_then(Weak::upgrade);
                shared
                    .into_iter()
                    .for_each(|shared| Socket(shared).receive());
            }
        });
        Poll::Pending
    })
    .await
}
