//! Runs long computations away from the thread that serves other requests.
//!
//! Work waits in one of two lanes by its size, so that a flood of the largest inputs does not hold
//! up those that are only somewhat large. Each lane uses at most half of the processors.

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

/// The most input that a worker handles itself. Folding this much non-ASCII text takes under 1 ms.
pub(crate) const INLINE_BYTES: usize = 16 << 10;
/// The most input for the quicker lane.
pub(crate) const MEDIUM_BYTES: usize = 256 << 10;
const MAX_WAIT: Duration = Duration::from_secs(30);

static MEDIUM: LazyLock<Semaphore> = LazyLock::new(new_lane);
static LARGE: LazyLock<Semaphore> = LazyLock::new(new_lane);

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("too many large requests are waiting to be read")]
pub(crate) struct Overloaded;

/// The right to use one processor, until it is dropped.
pub(crate) struct Slot {
    _permit: SemaphorePermit<'static>,
}

/// Runs `work` on an input of this many bytes: at once if it is small, and otherwise in its lane.
pub(crate) async fn run<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Overloaded> {
    if bytes <= INLINE_BYTES {
        return Ok(work());
    }
    reserve(bytes).await?.run(work).await
}

pub(crate) async fn reserve(bytes: usize) -> Result<Slot, Overloaded> {
    let lane: &Semaphore = if bytes <= MEDIUM_BYTES {
        &MEDIUM
    } else {
        &LARGE
    };
    match tokio::time::timeout(MAX_WAIT, lane.acquire()).await {
        Ok(Ok(permit)) => Ok(Slot { _permit: permit }),
        Ok(Err(_)) | Err(_) => Err(Overloaded),
    }
}

impl Slot {
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Overloaded> {
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| Overloaded)
    }
}

fn new_lane() -> Semaphore {
    let processors = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    Semaphore::new((processors / 2).max(1))
}
