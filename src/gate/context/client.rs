//! The headers and cookies that are the gateway's own: those that a client sent, and those that it will get.

use std::sync::LazyLock;
use std::time::Duration;

use http::header::{COOKIE, SET_COOKIE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use memchr::memmem::Finder;
use smallvec::SmallVec;

use crate::domain::token::device::Device;
use crate::domain::token::vault::Vault;
use crate::domain::token::voucher::Vouchers;
use crate::inspect::name::{header_starts_with, same_header};
use crate::inspect::{cookie, split};
use crate::policy::Site;
use crate::proxy::{Peer, headers};
use crate::util::clock::{DAY, MINUTE};

pub(in crate::gate) const HOLD: HeaderName = HeaderName::from_static("stepgate-hold");
const FRESHNESS: HeaderName = HeaderName::from_static("stepgate-freshness");

const DEVICE_COOKIE: &str = "stepgate_device";
const FRESHNESS_COOKIE: &str = "stepgate_freshness";
const RELEASE_COOKIE: &str = "stepgate_release";
/// Over HTTPS the prefix stops a sibling host from planting one of our cookies.
pub(in crate::gate) const HOST_ONLY: &str = "__Host-";

#[derive(Default)]
pub(in crate::gate) struct ClientState {
    is_https: bool,
    cookie_suffix: Option<[u8; 9]>,
    hold_header: Option<HeaderValue>,
    freshness_header: Option<HeaderValue>,
    /// Each followed by a semicolon.
    cookies: SmallVec<[u8; 64]>,
    device: Option<Device>,
    response_headers: Vec<(HeaderName, HeaderValue)>,
}

impl ClientState {
    /// Takes everything that is ours out of a request's headers, under any spelling.
    pub(in crate::gate) fn take(headers: &mut HeaderMap, site: &Site, peer: &Peer) -> Self {
        let mut state = Self {
            is_https: site.origin.is_https,
            cookie_suffix: site.origin.cookie_suffix,
            ..Self::default()
        };
        let forbidden_identity = match &site.app.identity.header {
            Some(name) if !peer.is_trusted => name.as_str(),
            _ => "",
        };
        let mut ours = Vec::new();
        for name in headers.keys() {
            if header_starts_with(name.as_str(), "stepgate-")
                || same_header(name.as_str(), forbidden_identity)
            {
                ours.push(name.clone());
            }
        }
        for name in ours {
            let value = headers.remove(&name);
            if name == HOLD {
                state.hold_header = value;
            } else if name == FRESHNESS {
                state.freshness_header = value;
            }
        }
        state.take_cookies(headers);
        state
    }

    /// Also joins the several lines that HTTP/2 splits cookies into.
    fn take_cookies(&mut self, headers: &mut HeaderMap) {
        static OURS: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("stepgate_"));
        let mut lines = headers.get_all(COOKIE).iter();
        let Some(first) = lines.next() else { return };
        if lines.next().is_none() && OURS.find(first.as_bytes()).is_none() {
            return;
        }
        cookie::retain(headers, |piece| {
            let is_ours = without_prefix(piece).starts_with(b"stepgate_");
            if is_ours {
                self.cookies.extend_from_slice(piece);
                self.cookies.push(b';');
            }
            !is_ours
        });
    }

    pub(in crate::gate) fn vouchers(&self) -> Vouchers<'_> {
        Vouchers(&self.cookies)
    }

    /// The first few values of one of our cookies.
    pub(in crate::gate) fn cookies(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        let prefix = if self.is_https { HOST_ONLY } else { "" };
        let values = split(&self.cookies, b';').filter_map(move |piece| {
            let rest = piece
                .strip_prefix(prefix.as_bytes())?
                .strip_prefix(name.as_bytes())?
                .strip_prefix(self.suffix(name).as_bytes())?;
            rest.trim_ascii_start()
                .strip_prefix(b"=")
                .map(<[u8]>::trim_ascii)
        });
        values.take(4)
    }

    /// `__Host-` needs `Path=/`, so the apps of one host tell their cookies apart by name. A device
    /// is the same device to all of them.
    fn suffix(&self, name: &str) -> &str {
        let suffix = self
            .cookie_suffix
            .as_ref()
            .filter(|_| name != DEVICE_COOKIE);
        suffix
            .and_then(|suffix| str::from_utf8(suffix).ok())
            .unwrap_or_default()
    }

    pub(in crate::gate) fn set_cookie(&mut self, name: &str, value: &str, lifetime: Duration) {
        let (prefix, secure) = if self.is_https {
            (HOST_ONLY, "; Secure")
        } else {
            ("", "")
        };
        let suffix = self.suffix(name);
        let age = lifetime.as_secs();
        let line = format!(
            "{prefix}{name}{suffix}={value}; Path=/; Max-Age={age}; HttpOnly; SameSite=Lax{secure}"
        );
        self.response_headers
            .push((SET_COOKIE, headers::value(line)));
    }

    pub(super) fn device(&mut self, check: impl Fn(&[u8]) -> Option<Device>) -> Option<Device> {
        if self.device.is_none() {
            let presented = self.cookies(DEVICE_COOKIE).find_map(check);
            self.device = presented;
        }
        self.device
    }

    pub(super) fn issue_device(&mut self, vault: &Vault) -> Device {
        let device = Device::new();
        self.set_cookie(DEVICE_COOKIE, &device.cookie(vault), DAY * 400);
        self.device = Some(device);
        device
    }

    /// Whether the client came without a device cookie, and is being given one.
    pub(super) fn is_new_device(&self) -> bool {
        self.response_headers
            .iter()
            .any(|(_, line)| sets_device(line))
    }

    pub(super) fn withdraw_device(&mut self) {
        self.response_headers.retain(|(_, line)| !sets_device(line));
    }

    pub(super) fn freshness_tokens(&self) -> impl Iterator<Item = &[u8]> {
        let header = self.freshness_header.iter().map(HeaderValue::as_bytes);
        header.chain(self.cookies(FRESHNESS_COOKIE))
    }

    pub(super) fn set_freshness(&mut self, token: String, lifetime: Duration) {
        self.set_cookie(FRESHNESS_COOKIE, &token, lifetime);
        self.response_headers
            .push((FRESHNESS, headers::value(token)));
    }

    pub(in crate::gate) fn may_be_release(&self) -> bool {
        self.hold_header.is_some() || self.release_cookie().is_some()
    }

    /// `Stepgate-Hold`.
    pub(in crate::gate) fn hold_header(&self) -> Option<&str> {
        self.hold_header
            .as_ref()
            .map(|id| id.to_str().unwrap_or_default())
    }

    /// The hold that a page of ours has just sent the browser off to release.
    pub(in crate::gate) fn release_cookie(&self) -> Option<&[u8]> {
        self.cookies(RELEASE_COOKIE).find(|id| !id.is_empty())
    }

    pub(in crate::gate) fn set_release_cookie(&mut self, id: &str) {
        self.set_cookie(RELEASE_COOKIE, id, MINUTE);
    }

    pub(in crate::gate) fn clear_release_cookie(&mut self) {
        self.set_cookie(RELEASE_COOKIE, "", Duration::ZERO);
    }

    /// The app's last tokens of a handshake that the gateway has made for the client.
    pub(super) fn pass_on_tokens(&mut self, tokens: Vec<HeaderValue>) {
        let lines = tokens.into_iter().map(|token| (WWW_AUTHENTICATE, token));
        self.response_headers.extend(lines);
    }

    pub(super) fn add_to<B>(self, response: &mut Response<B>) {
        // On a 401, a client would take a token for one more challenge.
        let takes_tokens = response.status() != StatusCode::UNAUTHORIZED;
        for (name, value) in self.response_headers {
            if takes_tokens || name != WWW_AUTHENTICATE {
                response.headers_mut().append(name, value);
            }
        }
    }
}

fn sets_device(line: &HeaderValue) -> bool {
    without_prefix(line.as_bytes()).starts_with(DEVICE_COOKIE.as_bytes())
}

fn without_prefix(cookie: &[u8]) -> &[u8] {
    cookie.strip_prefix(HOST_ONLY.as_bytes()).unwrap_or(cookie)
}
