//! Why something could not be done with a hold.

use std::time::Duration;

use super::identity::Unidentified;
use crate::domain::hold::State;
use crate::domain::proof::Miss;
use crate::store::StoreError;

#[derive(Debug)]
pub(crate) enum HoldError {
    Missing,
    /// Its state does not allow it.
    State(State),
    /// For this long.
    Locked(Duration),
    NotOffered,
    /// Too many codes have been sent, until this time has passed.
    TooOften(Duration),
    /// A check did not pass. With the attempts that are left.
    Missed(Miss, u32),
    NoFactor,
    /// With the limit.
    TooManyHolds(usize),
    TooManyHeldBytes(usize),
    /// All holds together have reached `--max-held-bytes`.
    NoRoom,
    Denied,
    Unidentified(Unidentified),
    EngineUnavailable,
    MailUnavailable,
    IdentityProviderUnavailable,
    Store(StoreError),
}

impl From<StoreError> for HoldError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<State> for HoldError {
    fn from(state: State) -> Self {
        Self::State(state)
    }
}

impl From<Unidentified> for HoldError {
    fn from(reason: Unidentified) -> Self {
        Self::Unidentified(reason)
    }
}
