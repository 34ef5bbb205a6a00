//! Biometric providers, and the one logic that turns their evidence into a decision.
//!
//! ```text
//! service::start ─ hosted ──► webhook or poll ─► fetch ─┐
//!                └ relayed ─► service::relay ───────────┴► Finding ─► decide ─► verify::biometric
//! ```
//!
//! A vendor's module only writes requests and reads answers. [`service`] makes the calls.

mod biometry;
pub(crate) mod check;
pub(crate) mod decide;
pub(crate) mod evidence;
pub(crate) mod facesign;
pub(crate) mod generic;
mod poll;
pub(crate) mod privateid;
mod quantum;
pub(crate) mod rules;
pub(crate) mod service;
pub(crate) mod settings;
pub(crate) mod webhook;
mod wire;

pub(crate) use self::poll::start;
pub(crate) use self::rules::Overrides;
pub(crate) use self::settings::Provider;
pub(crate) use self::webhook::Runtime;
