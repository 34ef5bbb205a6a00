//! Helpers that know nothing of requests, policies or stores.

pub(crate) mod clock;
pub(crate) mod crypto;
pub(crate) mod http_client;
pub(crate) mod i18n;
pub(crate) mod limits;
pub(crate) mod metrics;
pub(crate) mod text;
pub(crate) mod watch;
