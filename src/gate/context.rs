//! What the phases of one request share.

pub(super) mod audience;
pub(super) mod body;
pub(super) mod client;
mod connection;
pub(super) mod hang_up;
pub(super) mod lookups;
pub(super) mod rate;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Response};
use hyper::body::Incoming;

use self::audience::Audience;
use self::body::RequestBody;
use self::client::ClientState;
use self::hang_up::{HangUp, OnHangUp};
use super::connection::ConnectionChoice;
use super::forward::Destination;
use super::pages::Page;
use super::refusal::Refusal;
use super::{Answer, Gate, Services, Shared};
use crate::domain::hold::{Hold, Kind};
use crate::domain::token::device::Device;
use crate::domain::token::freshness::{Binding, Freshness};
use crate::inspect::params::Bounds;
use crate::policy::{App, Site};
use crate::proxy::{Body, Peer};
use crate::service::decide::RequestFacts;
use crate::service::hold::Draft;
use crate::service::identity::fields::FieldCredentials;
use crate::service::identity::presented::Request;
use crate::service::identity::{Caller, Identifier, Unidentified};
use crate::store::lease::Lease;
use crate::util::clock::{MINUTE, Time};
use crate::util::i18n::Texts;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

pub(super) struct RequestContext<'a> {
    pub(super) gate: &'a Gate,
    pub(super) site: &'a Site,
    pub(super) peer: &'a Rc<Peer>,
    pub(super) audience: Audience,
    pub(super) client: ClientState,
    pub(super) body: RequestBody,
    pub(super) hang_up: HangUp,
    pub(super) connection: ConnectionChoice,
}

/// While this lasts, the request outlives its client, and the stores stay with this process.
#[must_use]
pub(super) struct Stateful {
    _lease: Lease,
    hang_up: HangUp,
}

impl Drop for Stateful {
    fn drop(&mut self) {
        self.hang_up.set(OnHangUp::Cancel);
    }
}

impl<'a> RequestContext<'a> {
    pub(super) fn new(
        Destination { gate, site, peer }: Destination<'a>,
        audience: Audience,
        client: ClientState,
        body: Incoming,
        hang_up: HangUp,
    ) -> Self {
        Self {
            gate,
            site,
            peer,
            audience,
            client,
            body: RequestBody::new(body),
            hang_up,
            connection: ConnectionChoice::default(),
        }
    }

    pub(super) fn shared(&self) -> &'a Shared {
        &self.gate.shared
    }

    pub(super) fn services(&self) -> &'a Services {
        &self.shared().services
    }

    pub(super) fn app(&self) -> &'a Arc<App> {
        &self.site.app
    }

    pub(super) fn destination(&self) -> Destination<'a> {
        Destination {
            gate: self.gate,
            site: self.site,
            peer: self.peer,
        }
    }

    pub(super) fn identifier(&self) -> Identifier<'_> {
        self.destination().identifier(self.client.vouchers())
    }

    pub(super) fn bounds(&self) -> Bounds {
        self.destination().bounds()
    }

    pub(super) fn page(&self) -> Page<'a> {
        Page::new(Some(self.app()), self.audience.languages())
    }

    pub(super) fn texts(&self) -> Texts {
        self.app().theme.texts(self.audience.languages())
    }

    /// Call before anything that may change a store.
    pub(super) fn begin_stateful(&self) -> Result<Stateful, Refusal> {
        let lease = Lease::take()?;
        self.hang_up.set(OnHangUp::Finish);
        Ok(Stateful {
            _lease: lease,
            hang_up: self.hang_up.clone(),
        })
    }

    pub(super) async fn read_body(&mut self, max: usize) -> Result<Bytes, Refusal> {
        let shared = self.shared();
        self.body
            .read(max, shared.limits.body_timeout, &shared.body_budget)
            .await
    }

    pub(super) fn address(&self, headers: &HeaderMap) -> IpAddr {
        if !self.peer.is_trusted {
            return self.peer.address;
        }
        self.shared().proxies.client(self.peer.address, headers)
    }

    /// Counts one request against the address's `--page-rate`.
    pub(super) fn limit_rate(&self, head: &Parts) -> Result<(), Refusal> {
        self.count_requests(head, 1)
    }

    /// Fails if the address has no request left this minute, and otherwise counts this many.
    pub(super) fn count_requests(&self, head: &Parts, count: u32) -> Result<(), Refusal> {
        let now = Time::now();
        if self.gate.rate.admit(
            self.address(&head.headers),
            self.shared().limits.page_rate,
            now,
            count,
        ) {
            return Ok(());
        }
        let wait = Duration::from_secs(60 - now.seconds().unsigned_abs() % 60);
        Err(Refusal::TooOften(
            "requests from this address (--page-rate)",
            wait,
        ))
    }

    /// For a request whose body has not been read, or is for the gateway itself.
    pub(super) async fn identify(
        &mut self,
        head: &Parts,
        now: Time,
    ) -> Result<Caller, Unidentified> {
        let identity = &self.app().identity;
        let fields = FieldCredentials::in_query(identity, head.uri.query(), self.bounds())?;
        self.identify_with(head, &fields, now).await
    }

    pub(super) async fn identify_with(
        &mut self,
        head: &Parts,
        fields: &FieldCredentials,
        now: Time,
    ) -> Result<Caller, Unidentified> {
        let connection_user = self.connection_user(head).await?;
        let device = self.known_device().unwrap_or_default();
        self.identifier()
            .on_connection_of(connection_user.as_ref())
            .identify(Request::new(head, fields), device, now, self.destination())
            .await
    }

    /// The facts of a live request, whether it is scored, refused or only described.
    pub(super) fn facts(&mut self, headers: &HeaderMap, caller: Caller, now: Time) -> RequestFacts {
        let device = self.known_device().unwrap_or_default();
        let address = self.address(headers);
        let place = self.gate.lookups.place(address);
        let agent = self.gate.lookups.agent(headers);
        RequestFacts {
            trace_id: trace_id(headers),
            ..RequestFacts::new(now, caller, device, address, place, agent)
        }
    }

    /// The device whose cookie came with the request, or that has just been given one.
    pub(super) fn known_device(&mut self) -> Option<Device> {
        let gate = self.gate;
        self.client
            .device(|cookie| gate.lookups.device(&gate.shared.vault, cookie))
    }

    /// The device, which gets a cookie if it has none.
    pub(super) fn device(&mut self) -> Device {
        match self.known_device() {
            Some(device) => device,
            None => self.client.issue_device(&self.gate.shared.vault),
        }
    }

    /// The latest verification that the client can show for this session.
    pub(super) fn freshness(&self, caller: &Caller) -> Option<Freshness> {
        let binding = Binding {
            app: &self.app().name,
            user: &caller.user,
            session: caller.session,
        };
        let vault = &self.shared().vault;
        let valid = self
            .client
            .freshness_tokens()
            .filter_map(|token| Freshness::from_token(vault, binding, token));
        valid.max_by_key(|freshness| freshness.time)
    }

    /// Gives the owner of a hold the freshness that they have earned by it, if any.
    pub(super) fn grant_freshness(&mut self, hold: &Hold) {
        let about = &hold.about;
        if !hold.is_proven() || !matches!(about.kind, Kind::Request | Kind::SignIn) {
            return;
        }
        let Some(freshness) = hold.verification() else {
            return;
        };
        let binding = Binding {
            app: &about.app,
            user: &about.user,
            session: about.session,
        };
        let token = freshness.token(&self.shared().vault, binding);
        let lifetime = self
            .app()
            .tiers
            .iter()
            .map(|tier| tier.fresh_for)
            .fold(MINUTE, Duration::max);
        self.client.set_freshness(token, lifetime);
    }

    /// Stores a hold for this client, or finds the one that the same request already has.
    pub(super) async fn create_hold(&mut self, mut draft: Draft) -> Result<Hold, Refusal> {
        let device = draft.about.device;
        draft.notes.first_visit = self.client.is_new_device();
        let hold = self.services().holds.create(self.app(), draft).await?;
        // A reused hold belongs to an earlier request's device cookie. Setting a new cookie would
        // take away this client's access to it.
        if hold.about.device != device {
            self.client.withdraw_device();
        }
        Ok(hold)
    }

    pub(super) fn finish(self, answer: Answer) -> Response<Body> {
        let metrics = &self.shared().metrics;
        // The client sends the same request again, and must still have the same cookies.
        let is_challenge = matches!(
            answer,
            Err(Refusal::Unidentified(Unidentified::Challenged(_)))
        );
        let mut response = answer
            .unwrap_or_else(|refusal| refusal.respond(metrics, &self.audience, Some(self.app())));
        self.body.discard();
        if !is_challenge {
            self.client.add_to(&mut response);
        }
        response
    }
}

fn trace_id(headers: &HeaderMap) -> Option<String> {
    let id = headers.get(TRACEPARENT)?.to_str().ok()?.split('-').nth(1)?;
    let is_valid = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_valid.then(|| id.to_owned())
}
