//! What the gateway does with a request, a hold or a fraud event. No sockets, and no HTML.

pub(crate) mod account;
pub(crate) mod audit;
pub(crate) mod biometric;
pub(crate) mod consult;
pub(crate) mod decide;
pub(crate) mod engines;
mod error;
pub(crate) mod fraud;
pub(crate) mod hold;
pub(crate) mod identity;
pub(crate) mod notify;
pub(crate) mod outbox;
pub(crate) mod record;
pub(crate) mod release;
pub(crate) mod select;
pub(crate) mod sign_in;
pub(crate) mod status;
pub(crate) mod step_up;
pub(crate) mod token;
pub(crate) mod verify;

pub(crate) use self::error::HoldError;
