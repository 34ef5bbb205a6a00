//! Clients of biometric providers.
//!
//! A vendor's module only builds requests and parses responses. [`Client`] makes the calls.

mod biometry;
mod client;
pub(crate) mod facesign;
pub(crate) mod generic;
pub(crate) mod privateid;
mod quantum;
pub(crate) mod webhook;
mod wire;

pub(crate) use self::client::{Client, Reply, Started};
pub(crate) use self::wire::{SessionParams, is_web_url};
