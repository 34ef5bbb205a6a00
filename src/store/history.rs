//! Each user's [`Profile`], read and changed in one atomic step.

pub(crate) mod bulk;
#[cfg(test)]
mod contract;
pub(crate) mod embedded;
pub(crate) mod memory;
mod redis;
pub(crate) mod shared;

use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::StoreError;
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::Population;
use crate::util::clock::Time;
use crate::util::crypto;

/// A user who has not been seen for this long is forgotten.
pub(crate) const KEEP: Duration = Duration::from_secs(400 * 86_400);

/// Names one user of one app.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(pub(crate) [u8; 16]);

impl Key {
    pub(crate) fn of(app: &str, user: &str) -> Self {
        let mut name = smallvec::SmallVec::<[u8; 128]>::from_slice(app.as_bytes());
        name.push(0);
        name.extend_from_slice(user.as_bytes());
        Self(crypto::first(&crypto::sha256(&name)))
    }
}

pub(crate) type Pending<'a> = LocalBoxFuture<'a, Result<(), StoreError>>;

pub(crate) trait History: Send + Sync {
    /// Calls `change` with the user's profile, and keeps the result if it returns true. The update
    /// is atomic: a back end that detects a concurrent change calls `change` again on the newer
    /// profile, and only the last call counts.
    fn apply<'a>(
        &'a self,
        key: Key,
        change: &'a mut dyn FnMut(&mut Profile) -> bool,
    ) -> Pending<'a>;

    fn population(&self) -> &Population;

    /// Whether less than a quarter of the room for users is left.
    fn is_crowded(&self) -> bool {
        false
    }

    /// Does background work, such as saving. Called several times a second, and once more, with
    /// `is_last`, before the process ends.
    fn maintain(&self, is_last: bool) -> Pending<'_>;
}

impl dyn History {
    pub(crate) async fn update<T>(
        &self,
        key: Key,
        mut change: impl FnMut(&mut Profile) -> T,
    ) -> Result<T, StoreError> {
        self.visit(key, |profile| (change(profile), true)).await
    }

    pub(crate) async fn read<T>(
        &self,
        key: Key,
        mut inspect: impl FnMut(&Profile) -> T,
    ) -> Result<T, StoreError> {
        self.visit(key, |profile| (inspect(profile), false)).await
    }

    async fn visit<T>(
        &self,
        key: Key,
        mut visit: impl FnMut(&mut Profile) -> (T, bool),
    ) -> Result<T, StoreError> {
        let mut result = None;
        self.apply(key, &mut |profile| {
            let (value, changed) = visit(profile);
            result = Some(value);
            changed
        })
        .await?;
        result.ok_or(StoreError::Busy)
    }
}

/// Days since 1970, in which a stored profile's age is kept.
pub(crate) fn day(time: Time) -> i64 {
    time.seconds() / 86_400
}
