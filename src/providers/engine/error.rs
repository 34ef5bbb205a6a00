//! The ways in which an engine gives no usable answer.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::Value;

use crate::util::http_client;

/// The texts go to logs and decisions. They quote no body, which might echo a credential.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EngineError {
    #[error("it is not being called, after failures or at its own request")]
    Paused,
    #[error("it has as many calls in flight as `max_concurrent` allows")]
    Busy,
    #[error("`{0}` has a value that it cannot take")]
    InvalidValue(&'static str),
    #[error(transparent)]
    Call(#[from] http_client::Error),
    #[error("it answered 429 Too Many Requests")]
    RateLimited(Option<Duration>),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("its answer is not JSON")]
    NotJson,
    #[error("its answer has no valid {0}")]
    Missing(&'static str),
    #[error("its answer says that it failed")]
    Reported,
    #[error("its answer `{0}` is not among `answers`")]
    Unmapped(String),
}

impl From<http::Error> for EngineError {
    fn from(error: http::Error) -> Self {
        Self::Call(error.into())
    }
}

impl EngineError {
    /// Whether what one client sent could be the cause.
    pub(super) fn may_be_caused_by_client(&self) -> bool {
        match self {
            Self::Status(status) => matches!(status.as_u16(), 400 | 404 | 409 | 413 | 414 | 422),
            Self::InvalidValue(_) | Self::Unmapped(_) => true,
            _ => false,
        }
    }

    /// Its label in the metrics.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Paused => "paused",
            Self::Busy => "busy",
            Self::Call(http_client::Error::Timeout(_)) => "timeout",
            Self::Call(_) => "unreachable",
            Self::RateLimited(_) => "rate_limited",
            Self::InvalidValue(_) | Self::Status(_) | Self::Reported => "error",
            Self::NotJson | Self::Missing(_) | Self::Unmapped(_) => "nonsense",
        }
    }
}

/// The JSON of a 2xx.
pub(super) fn json_body(response: &Response<Bytes>) -> Result<Value, EngineError> {
    match response.status() {
        StatusCode::TOO_MANY_REQUESTS => Err(EngineError::RateLimited(http_client::retry_after(
            response.headers(),
        ))),
        status if status.is_success() => {
            serde_json::from_slice(response.body()).map_err(|_| EngineError::NotJson)
        }
        status => Err(EngineError::Status(status)),
    }
}
