//! What the gateway does with a request, a hold or a fraud event. No sockets, and no HTML.

pub(crate) mod biometric;
pub(crate) mod engines;
pub(crate) mod fraud;
pub(crate) mod identity;
pub(crate) mod outbox;
pub(crate) mod verify;
