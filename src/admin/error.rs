//! The errors of the admin API, and the response for each.

use std::fmt::Display;

use http::header::{ALLOW, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;

use crate::proxy::{Body, response};
use crate::store::StoreError;
use crate::util::text::printable;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(
        "this needs `Authorization: Bearer` with an admin token that has not expired or been revoked"
    )]
    Unauthenticated,
    #[error("{0}")]
    Forbidden(String),
    #[error("this path takes {0}")]
    Method(String),
    #[error("`{name}` is not valid: {help}")]
    Invalid { name: String, help: String },
    #[error("there is no event `{}`, so none was reviewed", printable(.0, 64))]
    NoEvent(String),
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Error {
    pub(super) fn invalid(name: &str, help: impl Display) -> Self {
        Self::Invalid {
            name: printable(name, 64),
            help: printable(&help.to_string(), 400),
        }
    }

    pub(super) fn respond(&self) -> Response<Body> {
        let (status, code, header) = match self {
            Self::Unauthenticated => (
                StatusCode::UNAUTHORIZED,
                "unauthenticated",
                Some((WWW_AUTHENTICATE, "Bearer")),
            ),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden", None),
            Self::Method(_) => (StatusCode::METHOD_NOT_ALLOWED, "method-not-allowed", None),
            Self::Invalid { .. } => (StatusCode::BAD_REQUEST, "invalid", None),
            Self::NotFound(_) | Self::NoEvent(_) => (StatusCode::NOT_FOUND, "not-found", None),
            Self::Conflict(_) => (StatusCode::CONFLICT, "conflict", None),
            Self::Store(_) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "unavailable",
                Some((RETRY_AFTER, "2")),
            ),
        };
        let mut response = response::problem(status, code, &self.to_string(), json!({}));
        if let Some((name, value)) = header {
            response
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        if let Self::Method(allowed) = self {
            response
                .headers_mut()
                .insert(ALLOW, crate::proxy::headers::value(allowed.clone()));
        }
        response
    }
}
