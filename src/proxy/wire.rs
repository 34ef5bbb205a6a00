//! A message's head as bytes, and back.

use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};

use super::header_case::{self, Spelling};

/// The head in HTTP/1.1 form, with a length of zero.
pub(crate) fn freeze(mut head: Parts) -> Vec<u8> {
    head.headers.remove(http::header::TRANSFER_ENCODING);
    if let Some(length) = head.headers.get_mut(CONTENT_LENGTH) {
        *length = HeaderValue::from(0);
    }
    write(
        format!("{} {} HTTP/1.1", head.method, head.uri),
        &head.headers,
        head.extensions.get(),
    )
}

/// The head that [`freeze`] stored, for a body of `length` bytes.
pub(crate) fn thaw(frozen: &[u8], length: usize) -> Option<Parts> {
    let mut lines = room(frozen);
    let mut parsed = httparse::Request::new(&mut lines);
    parsed
        .parse(frozen)
        .ok()
        .filter(httparse::Status::is_complete)?;
    let (mut head, ()) = Request::builder()
        .method(parsed.method?)
        .uri(parsed.path?)
        .body(())
        .ok()?
        .into_parts();
    head.headers = read(parsed.headers)?;
    if length > 0 {
        head.headers
            .insert(CONTENT_LENGTH, HeaderValue::from(length));
    }
    if let Some(spelling) = Spelling::of(frozen) {
        head.extensions.insert(spelling);
    }
    Some(head)
}

/// The head of a response in HTTP/1.1 form. Names come back in title case.
pub(crate) fn freeze_response(head: &http::response::Parts) -> Vec<u8> {
    write(
        format!("HTTP/1.1 {} ", head.status.as_u16()),
        &head.headers,
        None,
    )
}

pub(crate) fn thaw_response<B>(frozen: &[u8], body: B) -> Option<Response<B>> {
    let mut lines = room(frozen);
    let mut parsed = httparse::Response::new(&mut lines);
    parsed
        .parse(frozen)
        .ok()
        .filter(httparse::Status::is_complete)?;
    let mut response = Response::builder().status(parsed.code?).body(body).ok()?;
    *response.headers_mut() = read(parsed.headers)?;
    Some(response)
}

fn write(start: String, headers: &HeaderMap, spelling: Option<&Spelling>) -> Vec<u8> {
    let mut frozen = (start + "\r\n").into_bytes();
    for (name, value) in headers {
        frozen.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    frozen.extend(b"\r\n");
    header_case::restore(&mut frozen, spelling);
    frozen
}

fn room(frozen: &[u8]) -> Vec<httparse::Header<'_>> {
    vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', frozen).count()]
}

fn read(lines: &[httparse::Header<'_>]) -> Option<HeaderMap> {
    let pair = |line: &httparse::Header<'_>| {
        Some((
            HeaderName::from_bytes(line.name.as_bytes()).ok()?,
            HeaderValue::from_bytes(line.value).ok()?,
        ))
    };
    lines.iter().map(pair).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_keeps_its_target_and_its_spelling() {
        let sent = b"POST /a//b? HTTP/1.1\r\nhost: x\r\nSOAPAction: go\r\nX-a: 1\r\nx-A: 2\r\n\r\n";
        let head = thaw(sent, 0).unwrap();
        assert_eq!(freeze(head), sent);
        assert!(thaw(b"POST /cut", 0).is_none());
    }
}
