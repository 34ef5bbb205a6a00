//! One request's dealings with the gateway: the headers and cookies that are ours, in and out.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, ACCEPT_LANGUAGE, COOKIE, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use hyper::body::Incoming;
use smallvec::SmallVec;

use super::hang_up::HangUp;
use super::{Answer, Gate, intake};
use crate::domain::hold::{Hold, Kind};
use crate::domain::token::device::Device;
use crate::domain::token::freshness::{Binding, Freshness};
use crate::inspect::name::{header_starts_with, same_header};
use crate::inspect::params::Bounds;
use crate::inspect::{client, cookie, split};
use crate::policy::identity::Source;
use crate::policy::{App, Site};
use crate::proxy::{Body, Forward, Peer, headers};
use crate::server::node::Node;
use crate::service::identity::{Caller, Identifier, Unidentified};
use crate::service::verify::Verifier;
use crate::util::clock::{DAY, MINUTE, Time};

pub(super) const HOLD: HeaderName = HeaderName::from_static("stepgate-hold");
const FRESHNESS: HeaderName = HeaderName::from_static("stepgate-freshness");

const DEVICE_COOKIE: &str = "stepgate_device";
const FRESHNESS_COOKIE: &str = "stepgate_freshness";
const RELEASE_COOKIE: &str = "stepgate_release";
/// Over HTTPS the prefix stops a sibling host from planting one of our cookies.
const HOST_ONLY: &str = "__Host-";

pub(super) struct Visit<'a> {
    pub(super) gate: &'a Rc<Gate>,
    pub(super) site: &'a Site,
    pub(super) peer: &'a Rc<Peer>,
    pub(super) audience: Audience,
    pub(super) hang_up: HangUp,
    /// What has been read of the body, and the rest.
    pub(super) read: Bytes,
    pub(super) unread: Option<Incoming>,
    /// hyper reports a fault in a body once, and after that the body seems to have ended.
    pub(super) is_body_broken: bool,
    pub(super) hold_header: Option<HeaderValue>,
    freshness_header: Option<HeaderValue>,
    /// The cookies that are ours, each followed by a semicolon.
    own_cookies: SmallVec<[u8; 64]>,
    device: Option<Device>,
    additions: Vec<(HeaderName, HeaderValue)>,
}

/// Who will read an answer of ours.
#[derive(Clone, Default)]
pub(super) struct Audience {
    /// A browser will show it as a page.
    pub(super) is_navigation: bool,
    pub(super) languages: Option<HeaderValue>,
    /// The client script made the request, and handles a hold by itself.
    pub(super) has_script: bool,
}

impl Audience {
    pub(super) fn of(head: &Parts) -> Self {
        let mut audience = Self::default();
        let (mut mode, mut accepts_html, mut is_script) = (None, false, false);
        for (name, value) in &head.headers {
            match name.as_str() {
                "sec-fetch-mode" => mode = Some(value == "navigate"),
                "x-requested-with" => is_script |= value.as_bytes().eq_ignore_ascii_case(b"xmlhttprequest"),
                "hx-request" => is_script = true,
                "stepgate-client" => audience.has_script = true,
                _ if name == ACCEPT => accepts_html = value.as_bytes().starts_with(b"text/html"),
                _ if name == ACCEPT_LANGUAGE => audience.languages = Some(value.clone()),
                _ => {}
            }
        }
        // Browsers send `Sec-Fetch-Mode` to secure origins only.
        audience.is_navigation = mode.unwrap_or(accepts_html)
            && !(is_script || audience.has_script)
            && matches!(head.method, Method::GET | Method::POST);
        audience
    }
}

impl<'a> Visit<'a> {
    /// Takes everything that is ours out of the head, under any spelling.
    pub(super) fn new(
        gate: &'a Rc<Gate>,
        site: &'a Site,
        peer: &'a Rc<Peer>,
        head: &mut Parts,
        body: Incoming,
        hang_up: HangUp,
    ) -> Self {
        let mut visit =
            Self { audience: Audience::of(head), unread: Some(body), hang_up, ..Self::detached(gate, site, peer) };
        let identity = match &site.app.identity.source {
            Source::Header(name) if !peer.is_trusted => name.as_str(),
            _ => "",
        };
        let is_ours =
            |name: &&HeaderName| header_starts_with(name.as_str(), "stepgate-") || same_header(name.as_str(), identity);
        let mut ours = Vec::new();
        head.headers.keys().filter(is_ours).for_each(|name| ours.push(name.clone()));
        for name in ours {
            let value = head.headers.remove(&name);
            if name == HOLD {
                visit.hold_header = value;
            } else if name == FRESHNESS {
                visit.freshness_header = value;
            }
        }
        visit.take_cookies(&mut head.headers);
        visit
    }

    /// For work that goes on without its request.
    pub(super) fn detached(gate: &'a Rc<Gate>, site: &'a Site, peer: &'a Rc<Peer>) -> Self {
        Self {
            gate,
            site,
            peer,
            audience: Audience::default(),
            hang_up: HangUp::default(),
            read: Bytes::new(),
            unread: None,
            is_body_broken: false,
            hold_header: None,
            freshness_header: None,
            own_cookies: SmallVec::new(),
            device: None,
            additions: Vec::new(),
        }
    }

    /// Also joins the several lines that HTTP/2 splits cookies into.
    fn take_cookies(&mut self, headers: &mut HeaderMap) {
        static OURS: std::sync::LazyLock<memchr::memmem::Finder<'static>> =
            std::sync::LazyLock::new(|| memchr::memmem::Finder::new("stepgate_"));
        let mut lines = headers.get_all(COOKIE).iter();
        let Some(first) = lines.next() else { return };
        if lines.next().is_none() && OURS.find(first.as_bytes()).is_none() {
            return;
        }
        cookie::retain(headers, |piece| {
            let is_ours = piece.strip_prefix(HOST_ONLY.as_bytes()).unwrap_or(piece).starts_with(b"stepgate_");
            if is_ours {
                self.own_cookies.extend_from_slice(piece);
                self.own_cookies.push(b';');
            }
            !is_ours
        });
    }

    pub(super) fn node(&self) -> &'a Node {
        &self.gate.node
    }

    pub(super) fn app(&self) -> &'a App {
        &self.site.app
    }

    pub(super) fn identifier(&self) -> Identifier<'a> {
        let Node { ledger, key_sets, whoami, .. } = self.node();
        Identifier { app: self.app(), ledger, key_sets, whoami, forward: self.forward() }
    }

    pub(super) fn verifier(&self) -> Verifier {
        Verifier::new(&self.site.app, &self.node().metrics, self.node().mailer.is_some())
    }

    pub(super) fn forward(&self) -> Forward<'a> {
        Forward {
            pools: &self.gate.pools,
            upstream: &self.app().upstream,
            public: &self.site.origin.text,
            peer: self.peer,
        }
    }

    pub(super) fn bounds(&self) -> Bounds {
        let limits = &self.node().limits;
        Bounds { bytes: self.app().step_up.hold.max_body, fields: limits.max_fields, depth: limits.max_json_depth }
    }

    pub(super) fn address(&self, headers: &HeaderMap) -> IpAddr {
        match self.peer.is_trusted {
            true => client::forwarded_address(self.peer.address, headers, &self.node().trusted),
            false => self.peer.address,
        }
    }

    pub(super) async fn identify(&mut self, headers: &HeaderMap, now: Time) -> Result<Caller, Unidentified> {
        let device = self.known_device().unwrap_or_default();
        self.identifier().identify(headers, device, now).await
    }

    pub(super) fn cookies(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        let prefix = if self.site.origin.is_https { HOST_ONLY } else { "" };
        let named = split(&self.own_cookies, b';').filter_map(move |piece| {
            let rest = piece.strip_prefix(prefix.as_bytes())?.strip_prefix(name.as_bytes())?;
            rest.trim_ascii_start().strip_prefix(b"=").map(<[u8]>::trim_ascii)
        });
        named.take(4)
    }

    pub(super) fn set_cookie(&mut self, name: &str, value: &str, lifetime: Duration) {
        let (prefix, secure) = if self.site.origin.is_https { (HOST_ONLY, "; Secure") } else { ("", "") };
        let age = lifetime.as_secs();
        let line = format!("{prefix}{name}={value}; Path=/; Max-Age={age}; HttpOnly; SameSite=Lax{secure}");
        self.additions.push((SET_COOKIE, headers::value(line)));
    }

    /// The device whose cookie came with the request, or that this visit has just named.
    pub(super) fn known_device(&mut self) -> Option<Device> {
        if self.device.is_none() {
            let vault = &self.node().ledger.vault;
            let presented = self.cookies(DEVICE_COOKIE).find_map(|cookie| self.gate.lookups.device(vault, cookie));
            self.device = presented;
        }
        self.device
    }

    /// The device, which gets a cookie if it has none.
    pub(super) fn device(&mut self) -> Device {
        self.known_device().unwrap_or_else(|| self.name_device(Device::new()))
    }

    /// Whether the client came without a device cookie, and is being given one.
    pub(super) fn is_new_device(&self) -> bool {
        self.additions.iter().any(|(_, line)| is_device_line(line))
    }

    pub(super) fn leave_unnamed(&mut self) {
        self.additions.retain(|(_, line)| !is_device_line(line));
    }

    fn name_device(&mut self, device: Device) -> Device {
        self.set_cookie(DEVICE_COOKIE, &device.cookie(&self.node().ledger.vault), DAY * 400);
        *self.device.insert(device)
    }

    /// The latest verification that the client can show for this session.
    pub(super) fn freshness(&self, caller: &Caller) -> Option<Freshness> {
        let binding = Binding { app: &self.app().name, user: &caller.user, session: caller.session };
        let tokens = self.freshness_header.iter().map(HeaderValue::as_bytes).chain(self.cookies(FRESHNESS_COOKIE));
        let vault = &self.node().ledger.vault;
        tokens.filter_map(|token| Freshness::from_token(vault, binding, token)).max_by_key(|fresh| fresh.time)
    }

    /// Gives the owner of a hold the freshness that they have earned by it, if any.
    pub(super) fn grant_freshness(&mut self, hold: &Hold) {
        let about = &hold.about;
        let is_earned = hold.is_proven() && matches!(about.kind, Kind::Request | Kind::SignIn);
        let Some(fresh) = hold.verification().filter(|_| is_earned) else { return };
        let token = fresh
            .token(&self.node().ledger.vault, Binding { app: &about.app, user: &about.user, session: about.session });
        let lifetime = self.app().tiers.iter().map(|tier| tier.fresh_for).fold(MINUTE, Duration::max);
        self.set_cookie(FRESHNESS_COOKIE, &token, lifetime);
        self.additions.push((FRESHNESS, headers::value(token)));
    }

    pub(super) fn may_be_release(&self) -> bool {
        self.hold_header.is_some() || self.release_cookie().is_some()
    }

    /// The hold that a page of ours has just sent the browser off to release.
    pub(super) fn release_cookie(&self) -> Option<&[u8]> {
        self.cookies(RELEASE_COOKIE).find(|id| !id.is_empty())
    }

    pub(super) fn set_release_cookie(&mut self, id: Option<&str>) {
        self.set_cookie(RELEASE_COOKIE, id.unwrap_or_default(), if id.is_some() { MINUTE } else { Duration::ZERO });
    }

    pub(super) fn finish(self, answer: Answer) -> Response<Body> {
        let mut response =
            answer.unwrap_or_else(|refusal| refusal.respond(self.node(), &self.audience, Some(self.app())));
        intake::discard(self.unread);
        for (name, value) in self.additions {
            response.headers_mut().append(name, value);
        }
        response
    }
}

fn is_device_line(line: &HeaderValue) -> bool {
    line.as_bytes().strip_prefix(HOST_ONLY.as_bytes()).unwrap_or(line.as_bytes()).starts_with(DEVICE_COOKIE.as_bytes())
}
