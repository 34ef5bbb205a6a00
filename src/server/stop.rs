//! How a gateway ends: on a signal, or because a successor asks for its state.

use std::io;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::{Server, handover, jobs};
use crate::proxy::worker::{WorkerState, Workers};
use crate::server::node::Node;

const SIGXFSZ: i32 = 25;

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Terminate,
    Interrupt,
    Successor,
}

impl Signals {
    pub(super) fn catch() -> io::Result<Self> {
        // Once caught, a limit on the size of files fails the write and no longer ends the process.
        let _ = signal(SignalKind::from_raw(SIGXFSZ))?;
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) -> Cause {
        tokio::select! {
            _ = self.terminate.recv() => Cause::Terminate,
            _ = self.interrupt.recv() => Cause::Interrupt,
        }
    }

    /// Waits for `work` or a signal, and returns whether the work finished first.
    async fn unless_interrupted(&mut self, work: impl Future) -> bool {
        tokio::select! { _ = work => true, _ = self.next() => false }
    }
}

impl Server {
    /// Serves until it is told to stop, then drains. A further signal cuts the drain short.
    pub(crate) async fn wait(self) {
        let Self {
            node,
            workers,
            admin,
            jobs,
            releaser,
            mut signals,
            offer,
            folder,
            access_log,
            ..
        } = self;
        let cause = tokio::select! { cause = signals.next() => cause, () = offer.taken_up() => Cause::Successor };
        let groups = [workers, admin];
        let state_is_free = async {
            announce(&node, cause, self.drain_delay).await;
            node.status.start_draining();
            tokio::join!(
                leave_stores(&groups, cause),
                timeout(node.options.limits.drain_timeout, releaser)
            )
        };
        let has_drained = signals.unless_interrupted(state_is_free).await;
        jobs::finish(&node).await;
        jobs.abort();
        // Workers that were cut short may still be writing, so the lock is then kept to the end.
        if has_drained {
            drop(folder);
            signals
                .unless_interrupted(stop_all(&groups, WorkerState::Ended))
                .await;
        }
        if let Some(access_log) = access_log {
            access_log.finish().await;
        }
        tracing::info!("stopped");
    }
}

/// Fails `/readyz`, and gives load balancers the time to notice.
async fn announce(node: &Node, cause: Cause, delay: Duration) {
    if cause == Cause::Successor {
        // The ports go on being served, so readiness stays as it is.
        return tracing::info!("handing over to a new process");
    }
    node.metrics.ready.set(0);
    tracing::info!("draining");
    if cause == Cause::Terminate {
        sleep(delay).await;
    }
}

/// Stops the public and the admin workers, and waits until neither uses the stores.
async fn leave_stores(groups: &[Workers], cause: Cause) {
    if cause == Cause::Successor {
        stop_all(groups, WorkerState::Closed).await;
        tokio::select! { () = handover::stores_unused() => {} () = stop_all(groups, WorkerState::Ended) => {} }
    } else {
        // In turn, so that probes are answered to the last.
        for group in groups {
            group.stop(WorkerState::Ended).await;
        }
    }
}

async fn stop_all(groups: &[Workers], stage: WorkerState) {
    join_all(groups.iter().map(|group| group.stop(stage))).await;
}
