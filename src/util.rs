//! Helpers that know nothing of requests, policies or stores.

pub(crate) mod clock;
pub(crate) mod crypto;
pub(crate) mod html;
pub(crate) mod http_client;
pub(crate) mod i18n;
pub(crate) mod limits;
pub(crate) mod metrics;
pub(crate) mod offload;
pub(crate) mod text;
pub(crate) mod tls;
pub(crate) mod upstream;
pub(crate) mod watch;
