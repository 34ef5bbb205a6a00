//! I/O batching: a thread does the reads and writes of all its sockets together.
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

use super::{Socket, SocketInner};

/// With fewer sockets in a batch, waiting for the others costs more than it gains.
const MIN_BATCH_SIZE: usize = 3;

/// Each list holds a socket about once, so the number of sockets bounds them.
#[derive(Default)]
struct Batcher {
    sockets: RefCell<Slab<Weak<SocketInner>>>,
    readable: RefCell<Vec<usize>>,
    written: RefCell<Vec<Socket>>,
    /// Set while the batching task is waiting.
    task: Cell<Option<Waker>>,
    is_started: Cell<bool>,
    /// How many sockets the last non-empty batch has read.
    batch_size: Cell<usize>,
}

thread_local!(static BATCHER: Batcher = Batcher::default());

/// Queues the socket at this index for the next batch. Only its own thread's runtime wakes it.
struct SocketWaker(usize);

impl Wake for SocketWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let _ = BATCHER.try_with(|batcher| {
            batcher.readable.borrow_mut().push(self.0);
            batcher.wake();
        });
    }
}

/// A socket's registration with its thread's batcher. Waking `waker` has it read in the next batch.
pub(super) struct Registration {
    index: usize,
    pub(super) waker: Waker,
}

impl Registration {
    pub(super) fn new(socket: Weak<SocketInner>) -> Self {
        BATCHER.with(|batcher| {
            if !batcher.is_started.get() {
                batcher.is_started.set(true);
                tokio::task::spawn_local(tokio::task::coop::unconstrained(run()));
            }
            let index = batcher.sockets.borrow_mut().insert(socket);
            Self {
                index,
                waker: Arc::new(SocketWaker(index)).into(),
            }
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let _ = BATCHER.try_with(|batcher| batcher.sockets.borrow_mut().try_remove(self.index));
    }
}

pub(super) fn send_later(socket: Socket) {
    BATCHER.with(|batcher| {
        batcher.written.borrow_mut().push(socket);
        batcher.wake();
    });
}

/// Lets the task run again after all that are ready now.
pub(crate) async fn next_turn() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if has_waited {
            return Poll::Ready(());
        }
        has_waited = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Yields so that the batch's other requests reach this point too. A scored request runs more code
/// than the L1 instruction cache holds, so it is cheaper to run each phase for all of them in turn.
pub(crate) async fn yield_to_batch() {
    if BATCHER.with(|batcher| batcher.batch_size.get() >= MIN_BATCH_SIZE) {
        next_turn().await;
    }
}

impl Batcher {
    /// A task that is woken runs after all that are ready now.
    fn wake(&self) {
        if let Some(task) = self.task.take() {
            task.wake();
        }
    }
}

async fn run() {
    let mut written: Vec<Socket> = Vec::new();
    let mut readable = Vec::new();
    poll_fn(|cx| {
        BATCHER.with(|batcher| {
            batcher.task.set(Some(cx.waker().clone()));
            std::mem::swap(&mut written, &mut batcher.written.borrow_mut());
            for socket in written.drain(..) {
                socket.send();
            }
            std::mem::swap(&mut readable, &mut batcher.readable.borrow_mut());
            if !readable.is_empty() {
                batcher.batch_size.set(readable.len());
            }
            for index in readable.drain(..) {
                let inner: Option<Rc<_>> =
                    batcher.sockets.borrow().get(index).and_then(Weak::upgrade);
                if let Some(inner) = inner {
                    Socket(inner).receive();
                }
            }
        });
        Poll::Pending
    })
    .await
}
