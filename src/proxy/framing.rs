//! The checks that hyper does not make on an HTTP/2 head that is forwarded as HTTP/1.1.

use http::request::Parts;
use http::{HeaderName, HeaderValue};

use crate::util::limits::Limits;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum HeadError {
    #[error("the request's head is larger than {0} bytes (--max-header-bytes)")]
    TooLarge(usize),
    #[error("the request has more than {0} header lines (--max-header-lines)")]
    TooManyLines(usize),
    #[error("a header's name is not a token, or its value starts or ends with white space")]
    Field,
}

/// Measures the head as the app would get it: with a line for `Host`, and one for all cookies.
pub(crate) fn check_http2(head: &Parts, limits: &Limits) -> Result<(), HeadError> {
    let extra_cookie_lines = head
        .headers
        .get_all(http::header::COOKIE)
        .iter()
        .skip(1)
        .count();
    if head.headers.len() - extra_cookie_lines + usize::from(head.uri.authority().is_some())
        > limits.max_header_lines
    {
        return Err(HeadError::TooManyLines(limits.max_header_lines));
    }
    let target = head
        .uri
        .path_and_query()
        .map_or(0, |target| target.as_str().len());
    let host = head
        .uri
        .authority()
        .map_or(0, |host| host.as_str().len() + "Host: \r\n".len());
    let first_line = head.method.as_str().len() + target + "  HTTP/1.1\r\n".len();
    let lines = head
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    let size = first_line + host + lines.sum::<usize>() + "\r\n".len()
        - extra_cookie_lines * "Cookie\r\n".len();
    if size > limits.max_header_bytes {
        return Err(HeadError::TooLarge(limits.max_header_bytes));
    }
    if !head.headers.iter().all(is_translatable) {
        return Err(HeadError::Field);
    }
    Ok(())
}

/// RFC 9113, section 8.2.1. An app would trim the value, and so read another than we did.
fn is_translatable((name, value): (&HeaderName, &HeaderValue)) -> bool {
    !name.as_str().contains('"') && value.as_bytes().trim_ascii().len() == value.len()
}
