//! A message's head as bytes, and back.

use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};

use super::header_case::{self, HeaderCase};

/// The head in HTTP/1.1 form, with a length of zero.
pub(crate) fn encode_request(mut head: Parts) -> Vec<u8> {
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

/// The head that [`encode_request`] stored, for a body of `length` bytes.
pub(crate) fn decode_request(encoded: &[u8], length: usize) -> Option<Parts> {
    let mut lines = header_slots(encoded);
    let mut parsed = httparse::Request::new(&mut lines);
    if parsed.parse(encoded).ok()?.is_partial() {
        return None;
    }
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
    if let Some(header_case) = HeaderCase::of(encoded) {
        head.extensions.insert(header_case);
    }
    Some(head)
}

/// The head of a response in HTTP/1.1 form. Names come back in title case.
pub(crate) fn encode_response(head: &http::response::Parts) -> Vec<u8> {
    write(
        format!("HTTP/1.1 {} ", head.status.as_u16()),
        &head.headers,
        None,
    )
}

pub(crate) fn decode_response<B>(encoded: &[u8], body: B) -> Option<Response<B>> {
    let mut lines = header_slots(encoded);
    let mut parsed = httparse::Response::new(&mut lines);
    if parsed.parse(encoded).ok()?.is_partial() {
        return None;
    }
    let mut response = Response::builder().status(parsed.code?).body(body).ok()?;
    *response.headers_mut() = read(parsed.headers)?;
    Some(response)
}

fn write(start: String, headers: &HeaderMap, header_case: Option<&HeaderCase>) -> Vec<u8> {
    let mut encoded = (start + "\r\n").into_bytes();
    for (name, value) in headers {
        encoded.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    encoded.extend(b"\r\n");
    header_case::restore(&mut encoded, header_case);
    encoded
}

fn header_slots(encoded: &[u8]) -> Vec<httparse::Header<'_>> {
    vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', encoded).count()]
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
    fn a_head_keeps_its_target_and_its_header_case() {
        let sent = b"POST /a//b? HTTP/1.1\r\nhost: x\r\nSOAPAction: go\r\nX-a: 1\r\nx-A: 2\r\n\r\n";
        let head = decode_request(sent, 0).unwrap();
        assert_eq!(encode_request(head), sent);
        assert!(decode_request(b"POST /cut", 0).is_none());
    }
}
