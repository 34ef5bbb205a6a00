//! Passing the state folder from a running process to its successor.
//!
//! A process that shares its ports leaves an offer in the folder. The successor asks by locking
//! that file, so a successor that has died asks for nothing. It listens from then on, and the
//! kernel queues its connections until the folder's own lock has changed hands.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::options::{self, Options};
use super::{Sockets, StartError};
use crate::store::folder::{self, Folder, FolderError};
use crate::store::lease;
use crate::util::crypto;

const OFFER: &str = "handover";
const FORMAT: &str = "1";
const POLL: Duration = Duration::from_millis(20);
const OFFER_POLL: Duration = Duration::from_millis(100);
/// Time for the running process to save, beyond its drain.
const SAVING: Duration = Duration::from_secs(30);

/// Claims the state folder. With `--take-over`, a process that has it is asked to let go.
pub(super) async fn claim(
    path: &Path,
    options: &Options,
    sockets: &Sockets,
) -> Result<Folder, StartError> {
    let folder = match Folder::claim(path) {
        Err(FolderError::InUse(_)) if options.take_over => {
            take_over(path, options, sockets).await?
        }
        claimed => claimed?,
    };
    match fs::remove_file(path.join(OFFER)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(FolderError::Io(path.join(OFFER), error).into())
        }
        _ => Ok(folder),
    }
}

async fn take_over(
    path: &Path,
    options: &Options,
    sockets: &Sockets,
) -> Result<Folder, StartError> {
    let refused = |cause| StartError::TakeOver(path.to_owned(), cause);
    let offered = folder::read(path, OFFER)?
        .ok_or_else(|| refused("its process has no --reuse-port, or is starting"))?;
    // Once asked, the other process stops for good. A wrong key must show before that.
    if offered != terms(path)? {
        return Err(refused("its process has another master key"));
    }
    let request = File::open(path.join(OFFER))?;
    let began = Instant::now();
    // The running process polls by taking the lock for a moment, so try more than once.
    while request.try_lock().is_err() {
        if began.elapsed() > OFFER_POLL * 10 {
            return Err(refused("another process is already taking it over"));
        }
        sleep(POLL).await;
    }
    sockets.listen()?;
    tracing::info!("taking over from the running process");
    loop {
        match Folder::claim(path) {
            Err(FolderError::InUse(_))
                if began.elapsed() < options.limits.drain_timeout + SAVING =>
            {
                sleep(POLL).await
            }
            Err(FolderError::InUse(_)) => {
                return Err(refused("its process did not let go in time"));
            }
            claimed => return Ok(claimed?),
        }
    }
}

/// The offer's content: its format and a hash of the master key, which a successor must match.
fn terms(path: &Path) -> Result<String, FolderError> {
    let master = folder::master_key(path, options::secret("STEPGATE_MASTER_KEY").as_deref())?;
    Ok(format!(
        "{FORMAT} {}",
        hex::encode(crypto::hash_parts(&[OFFER.as_bytes(), &master]))
    ))
}

/// This process's offer of its state folder, if it makes one.
pub(super) struct Offer(Option<File>);

impl Offer {
    pub(super) fn make(folder: &Folder, options: &Options) -> Result<Self, StartError> {
        if !options.shares_ports() {
            return Ok(Self(None));
        }
        lease::start_counting();
        folder.write(OFFER, &terms(&folder.path)?)?;
        Ok(Self(Some(File::open(folder.path.join(OFFER))?)))
    }

    /// Waits until a successor asks.
    pub(super) async fn taken_up(&self) {
        let Some(file) = &self.0 else {
            return std::future::pending().await;
        };
        while !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
            let _ = file.unlock();
            sleep(OFFER_POLL).await;
        }
    }
}

/// Waits until no request is using the stores, and lets none begin to.
pub(super) async fn stores_unused() {
    while !lease::end_if_unused() {
        sleep(POLL / 4).await;
    }
}
