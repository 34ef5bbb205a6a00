//! Upstream errors, named after the proxy error types of RFC 9209.

use http::{HeaderValue, StatusCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("the app's host name does not resolve")]
    Dns,
    #[error("the app refused the connection")]
    Refused,
    #[error("the app did not accept the connection in time")]
    ConnectTimeout,
    #[error("the app's certificate is not trusted")]
    Certificate,
    #[error("the TLS handshake with the app failed")]
    Tls,
    #[error("the app closed the connection without answering")]
    Terminated,
    #[error("the app's answer is not valid HTTP")]
    Protocol,
    #[error("the head of the app's answer is larger than the limit")]
    HeadTooLarge,
    #[error("the app did not answer in time")]
    ResponseTimeout,
    #[error("the app's answer broke off")]
    Incomplete,
    #[error("the request's body broke off")]
    Upload,
    #[error("the body did not arrive in time (--body-timeout)")]
    SlowUpload,
    #[error("the gateway has run out of files for connections to the app")]
    Exhausted,
}

impl Fault {
    /// `usual`, unless the error says that the gateway itself has run out of something.
    pub(super) fn of(error: &std::io::Error, default: Self) -> Self {
        if crate::util::limits::files::ran_out(error) {
            Self::Exhausted
        } else {
            default
        }
    }

    /// Whether it counts against the server's health.
    pub(super) fn is_upstream_error(self) -> bool {
        !matches!(self, Self::Upload | Self::SlowUpload | Self::Exhausted)
    }

    pub(crate) fn status(self) -> StatusCode {
        match self {
            Self::ConnectTimeout | Self::ResponseTimeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Upload => StatusCode::BAD_REQUEST,
            Self::SlowUpload => StatusCode::REQUEST_TIMEOUT,
            Self::Exhausted => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_GATEWAY,
        }
    }

    pub(crate) fn token(self) -> &'static str {
        match self {
            Self::Dns => "dns_error",
            Self::Refused => "connection_refused",
            Self::ConnectTimeout => "connection_timeout",
            Self::Certificate => "tls_certificate_error",
            Self::Tls => "tls_protocol_error",
            Self::Terminated => "connection_terminated",
            Self::Protocol => "http_protocol_error",
            Self::HeadTooLarge => "http_response_header_section_size",
            Self::ResponseTimeout => "http_response_timeout",
            Self::Incomplete => "http_response_incomplete",
            Self::Upload | Self::SlowUpload => "http_request_error",
            Self::Exhausted => "connection_limit_reached",
        }
    }

    pub(crate) fn proxy_status(self) -> HeaderValue {
        super::headers::value(format!("stepgate; error={}", self.token()))
    }
}
