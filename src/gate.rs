//! A request's phases, in order, as a tower service.
//!
//! ```text
//! site → clean → /.stepgate/ ───────────────────────────────► own
//!              ├ Stepgate-Hold ─────────────────────────────► release → deliver
//!              └ match ─ none ──────────────────────────────► forward
//!                      └ intake → select → guard ─ passes ──► forward
//!                                        │       ├ denied
//!                                        │       └ held ────► holding
//!                                        └ sign_in
//! ```

mod access;
mod account;
mod consult;
mod deliver;
mod forward;
mod guard;
mod hang_up;
mod hold_page;
mod holding;
mod inject;
mod intake;
mod lookups;
mod own;
pub(crate) mod pages;
mod provider;
mod rate;
mod record;
mod refusal;
mod release;
mod remote;
mod select;
mod sign_in;
mod steps;
mod visit;

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use http::request::Parts;
use http::{Method, Response, Version};

use self::hang_up::{HangUp, OnHangUp};
use self::lookups::Lookups;
use self::refusal::Refusal;
pub(crate) use self::remote::release_late;
pub(crate) use self::select::asks_of;
use self::visit::Visit;
use crate::inspect::{client, path};
use crate::policy::Snapshot;
use crate::proxy::{Body, Handler, Inbound, Pools, framing, headers};
use crate::server::node::Node;
use crate::store::lease::Lease;

type Answer = Result<Response<Body>, Refusal>;

/// One worker's part of the gateway.
struct Gate {
    node: Arc<Node>,
    pools: Rc<Pools>,
    policy: RefCell<Policy>,
    lookups: Lookups,
    rate: rate::Rate,
    /// Each unanswered HTTP/2 request holds a reference.
    streams: Rc<()>,
}

/// Requests count references to the snapshot on their own thread, not on a shared cache line.
struct Policy {
    live: Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>,
    local: Rc<Local>,
}

struct Local(Arc<Snapshot>);

/// Call on the worker's own thread.
pub(crate) fn service(node: &Arc<Node>) -> impl Handler + use<> {
    let gate = Gate::start(node);
    tower::service_fn(move |inbound| {
        let hang_up = HangUp::default();
        let request = Rc::clone(&gate).serve(inbound, hang_up.clone());
        hang_up.supervise(request)
    })
}

impl Gate {
    fn start(node: &Arc<Node>) -> Rc<Self> {
        let policy =
            Policy { live: Cache::new(Arc::clone(&node.policy)), local: Rc::new(Local(node.policy.load_full())) };
        Rc::new(Self {
            node: Arc::clone(node),
            pools: Pools::start(&node.limits),
            policy: RefCell::new(policy),
            lookups: Lookups::new(node),
            rate: rate::Rate::default(),
            streams: Rc::default(),
        })
    }

    /// A request keeps the snapshot that it began with, whatever is reloaded meanwhile.
    fn snapshot(&self) -> Rc<Local> {
        let Policy { live, local } = &mut *self.policy.borrow_mut();
        let live = live.load();
        if !Arc::ptr_eq(live, &local.0) {
            *local = Rc::new(Local(Arc::clone(live)));
        }
        Rc::clone(local)
    }

    /// In HTTP/1 the parser limits the head, and `--max-connections` the requests in flight.
    fn admit_stream(&self, head: &Parts) -> Result<(), Refusal> {
        if Rc::strong_count(&self.streams) - 1 > self.node.limits.max_requests {
            return Err(Refusal::Overloaded("too many requests are unanswered (--max-requests)"));
        }
        Ok(framing::check_http2(head, &self.node.limits)?)
    }

    async fn serve(
        self: Rc<Self>,
        Inbound { request, peer }: Inbound,
        hang_up: HangUp,
    ) -> Result<Response<Body>, Infallible> {
        self.node.metrics.requests.inc();
        let (mut head, body) = request.into_parts();
        let snapshot = self.snapshot();
        let claims_https = || head.headers.get(headers::X_FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
        let is_https = peer.is_tls || (peer.is_trusted && claims_https());
        let stream = (head.version == Version::HTTP_2).then(|| Rc::clone(&self.streams));
        let admitted = if stream.is_some() { self.admit_stream(&head) } else { Ok(()) };
        let site = admitted
            .and_then(|()| client::authority(&head).map_err(Refusal::Malformed))
            .and_then(|authority| snapshot.0.site(authority, is_https).ok_or(Refusal::UnknownHost));
        let site = match site
            .and_then(|site| headers::clean_request(&mut head, &peer).map(|()| site).map_err(Refusal::Malformed))
        {
            Ok(site) => site,
            Err(refusal) => {
                intake::discard(Some(body));
                return Ok(refusal.respond(&self.node, &visit::Audience::of(&head), None));
            }
        };
        let mut visit = Visit::new(&self, site, &peer, &mut head, body, hang_up);
        let wants_script = site.app.look.injects_script && visit.audience.is_navigation;
        if wants_script {
            inject::prepare(&mut head.headers);
        }
        let mut answer = route(&mut visit, head).await;
        if wants_script {
            answer = answer.map(|page| inject::apply(page, &site.origin.text));
        }
        Ok(visit.finish(answer))
    }
}

/// The rarer branches are boxed, so that the future of a plain request stays small.
async fn route(visit: &mut Visit<'_>, mut head: Parts) -> Answer {
    let app = visit.app();
    let target = head.uri.path();
    if head.method == Method::CONNECT || !(target.starts_with('/') || (target == "*" && head.method == Method::OPTIONS))
    {
        return Err(Refusal::Malformed("the request's target has to be a path"));
    }
    if target.strip_prefix("/.stepgate").is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
        let _lease = Lease::take()?;
        visit.hang_up.set(OnHangUp::Finish);
        return Box::pin(own::handle(visit, head)).await;
    }
    if let Some(login) = app.identity.login() {
        visit.identifier().strip_withheld(login, &mut head)?;
    }
    if visit.may_be_release() {
        let _lease = Lease::take()?;
        visit.hang_up.set(OnHangUp::Finish);
        head = match Box::pin(release::attempt(visit, head)).await {
            Ok(answer) => return answer,
            Err(head) => *head,
        };
        visit.hang_up.set(OnHangUp::Cancel);
    }
    let matches = app.router.find(&path::readings(head.uri.path(), &head.headers)?);
    match select::candidates(visit, &head, matches) {
        candidates if candidates.is_empty() => forward::unguarded(visit, head).await,
        candidates => {
            let _lease = Lease::take()?;
            visit.hang_up.set(OnHangUp::Finish);
            Box::pin(guard::handle(visit, head, &candidates)).await
        }
    }
}
