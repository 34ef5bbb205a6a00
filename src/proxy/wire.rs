//! A request's head as bytes, and back.
//!
//! hyper keeps the case of header names in a private extension that only its own encoder reads
//! and its own parser writes. So a head is stored by having hyper send it down a pipe in memory.

use std::cell::RefCell;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderValue, Request, Response, Version};
use http_body_util::Empty;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const PIPE: usize = 16 << 10;
/// The head was accepted once, so this only has to be no smaller than any limit on heads.
const MAX_HEAD: usize = 16 << 20;

/// The head in HTTP/1.1 form, with a length of zero.
pub(crate) async fn freeze(mut head: Parts) -> Option<Vec<u8>> {
    head.version = Version::HTTP_11;
    if let Some(length) = head.headers.get_mut(CONTENT_LENGTH) {
        *length = HeaderValue::from(0);
    }
    let (near, mut far) = tokio::io::duplex(PIPE);
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.preserve_header_case(true).title_case_headers(true);
    let (mut sender, driver) = builder.handshake(TokioIo::new(near)).await.ok()?;
    let _unanswered = sender.send_request(Request::from_parts(head, Empty::<Bytes>::new()));
    let reading = async {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\r\n\r\n") {
            far.read_buf(&mut bytes).await.ok().filter(|&count| count > 0)?;
        }
        Some(bytes)
    };
    tokio::select! {
        bytes = reading => bytes,
        _ = driver => None,
    }
}

/// The head that [`freeze`] stored, for a body of `length` bytes.
pub(crate) async fn thaw(frozen: &[u8], length: usize) -> Option<Parts> {
    let (near, mut far) = tokio::io::duplex(frozen.len().max(1));
    far.write_all(frozen).await.ok()?;
    let parsed = RefCell::new(None);
    let capture = service_fn(|request: Request<_>| {
        parsed.replace(Some(request.into_parts().0));
        std::future::ready(Err::<Response<Empty<Bytes>>, _>("done"))
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    let lines = memchr::memchr_iter(b'\n', frozen).count();
    builder.preserve_header_case(true).max_headers(lines).max_buf_size(MAX_HEAD).half_close(true);
    far.shutdown().await.ok()?;
    let _ = builder.serve_connection(TokioIo::new(near), capture).await;
    let mut head = parsed.into_inner()?;
    if length > 0 {
        head.headers.insert(CONTENT_LENGTH, HeaderValue::from(length));
    }
    Some(head)
}

/// The head of a response in HTTP/1.1 form. Names come back in title case.
pub(crate) fn freeze_response(head: &http::response::Parts) -> Vec<u8> {
    let mut frozen = format!("HTTP/1.1 {} \r\n", head.status.as_u16()).into_bytes();
    for (name, value) in &head.headers {
        frozen.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    frozen.extend(b"\r\n");
    frozen
}

pub(crate) fn thaw_response<B>(frozen: &[u8], body: B) -> Option<Response<B>> {
    let mut lines = vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', frozen).count()];
    let mut head = httparse::Response::new(&mut lines);
    head.parse(frozen).ok().filter(httparse::Status::is_complete)?;
    let response = Response::builder().status(head.code?);
    head.headers.iter().fold(response, |response, line| response.header(line.name, line.value)).body(body).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_head_keeps_its_target_and_its_spelling() {
        let sent = b"POST /a//b? HTTP/1.1\r\nhost: x\r\nSOAPAction: go\r\nX-a: 1\r\nx-A: 2\r\n\r\n";
        let head = thaw(sent, 0).await.unwrap();
        assert_eq!(freeze(head).await.unwrap(), sent);
        assert!(thaw(b"POST /cut", 0).await.is_none());
    }
}
