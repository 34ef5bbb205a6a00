//! The ways in which an engine gives no usable answer.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::Value;

use crate::service::outbox;
use crate::util::http_client;

/// The texts go to logs and decisions. They quote no body, which might echo a credential.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("it is not being called, after failures or at its own request")]
    Paused,
    #[error("it has as many calls in flight as `max_concurrent` allows")]
    Busy,
    #[error("`{0}` has a value that it cannot take")]
    Unfit(&'static str),
    #[error(transparent)]
    Call(#[from] http_client::Error),
    #[error("it answered 429 Too Many Requests")]
    Limited(Option<Duration>),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("its answer is not JSON")]
    NotJson,
    #[error("its answer has no valid {0}")]
    Lacks(&'static str),
    #[error("its answer says that it failed")]
    Reported,
    #[error("its answer `{0}` is not among `answers`")]
    Unmapped(String),
}

impl From<http::Error> for Failure {
    fn from(error: http::Error) -> Self {
        Self::Call(error.into())
    }
}

impl Failure {
    /// Whether what one client sent could be the cause.
    pub(super) fn may_be_provoked(&self) -> bool {
        match self {
            Self::Status(status) => matches!(status.as_u16(), 400 | 404 | 409 | 413 | 414 | 422),
            Self::Unfit(_) | Self::Unmapped(_) => true,
            _ => false,
        }
    }

    /// Its label in the metrics.
    pub(super) fn label(&self) -> &'static str {
        match self {
            Self::Paused => "paused",
            Self::Busy => "busy",
            Self::Call(http_client::Error::Timeout(_)) => "timeout",
            Self::Call(_) => "unreachable",
            Self::Limited(_) => "rate_limited",
            Self::Unfit(_) | Self::Status(_) | Self::Reported => "error",
            Self::NotJson | Self::Lacks(_) | Self::Unmapped(_) => "nonsense",
        }
    }
}

/// The JSON of a 2xx.
pub(super) fn json_of(answer: &Response<Bytes>) -> Result<Value, Failure> {
    match answer.status() {
        StatusCode::TOO_MANY_REQUESTS => Err(Failure::Limited(outbox::retry_after(answer.headers()))),
        status if status.is_success() => serde_json::from_slice(answer.body()).map_err(|_| Failure::NotJson),
        status => Err(Failure::Status(status)),
    }
}
