//! What the access log says of a request, and what it leaves out.

use std::net::IpAddr;
use std::time::Instant;

use http::Response;
use http::header::{HOST, USER_AGENT};
use hyper::body::Body as _;
use serde::{Serialize, Serializer};

use crate::inspect::client::Proxies;
use crate::proxy::{Body, Inbound};
use crate::util::clock::{Time, rfc3339};

const FORMAT: u8 = 1;
/// By nginx's convention: the client left before the answer.
const HUNG_UP: u16 = 499;
const MAX_TEXT: usize = 512;
/// A shorter part of a path is not taken for a token.
const MIN_TOKEN: usize = 20;

#[derive(Serialize)]
pub(super) struct Line {
    v: u8,
    #[serde(with = "rfc3339")]
    time: Time,
    client: IpAddr,
    method: String,
    host: Option<String>,
    path: String,
    status: u16,
    bytes: Option<u64>,
    #[serde(rename = "ms", serialize_with = "elapsed")]
    began: Instant,
    user_agent: Option<String>,
    trace_id: Option<String>,
}

impl Line {
    pub(super) fn of(Inbound { request, peer }: &Inbound, proxies: &Proxies) -> Self {
        let (headers, uri) = (request.headers(), request.uri());
        let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        // An authority can carry a password before an `@`.
        let host = header(HOST.as_str())
            .or(uri.host())
            .and_then(|host| host.rsplit('@').next());
        let trace_id = header("traceparent").and_then(|parent| parent.split('-').nth(1));
        Self {
            v: FORMAT,
            time: Time::now(),
            client: match peer.is_trusted {
                true => proxies.client(peer.address, headers),
                false => peer.address,
            },
            method: cut(request.method().as_str()),
            host: host.map(cut),
            path: cut(&masked(uri.path())),
            status: HUNG_UP,
            bytes: None,
            began: Instant::now(),
            user_agent: header(USER_AGENT.as_str()).map(cut),
            trace_id: trace_id
                .filter(|id| id.len() == 32 && hex::decode(id).is_ok())
                .map(str::to_owned),
        }
    }

    pub(super) fn answered(&mut self, answer: &Response<Body>) {
        (self.status, self.bytes) = (answer.status().as_u16(), answer.body().size_hint().exact());
    }
}

fn elapsed<S: Serializer>(began: &Instant, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_f64(began.elapsed().as_micros() as f64 / 1000.0)
}

fn cut(text: &str) -> String {
    text.chars().take(MAX_TEXT).collect()
}

/// The path without `;` parameters, a hold's id, or parts that look like the token of a link.
fn masked(path: &str) -> String {
    let hold_place = path
        .split_once("/.stepgate/holds/")
        .map(|(app_path, _)| app_path.matches('/').count() + 3);
    let parts = path.split('/').enumerate().map(|(place, part)| {
        let part = part.split(';').next().unwrap_or_default();
        if hold_place == Some(place) || is_token(part) {
            "*"
        } else {
            part
        }
    });
    parts.collect::<Vec<_>>().join("/")
}

fn is_token(part: &str) -> bool {
    let count = |kind: fn(&u8) -> bool| part.bytes().filter(kind).count();
    part.len() >= MIN_TOKEN && count(u8::is_ascii_digit) + count(u8::is_ascii_uppercase) > 4
}

#[cfg(test)]
mod tests {
    use super::masked;

    #[test]
    fn tokens_are_masked_and_names_are_kept() {
        for (path, logged) in [
            ("/", "/"),
            ("/cart;jsessionid=abc/items/17", "/cart/items/17"),
            ("/.stepgate/holds/abc/totp", "/.stepgate/holds/*/totp"),
            ("/a/b/.stepgate/holds/abc", "/a/b/.stepgate/holds/*"),
            ("/reset/3f2504e0-4f89-11d3-9a0c-0305e82c3301/", "/reset/*/"),
            ("/invite/kQx_ZpLmNwErTy-uIoPaSd", "/invite/*"),
            (
                "/blog/the-best-of-2025-in-pictures",
                "/blog/the-best-of-2025-in-pictures",
            ),
        ] {
            assert_eq!(masked(path), logged);
        }
    }
}
