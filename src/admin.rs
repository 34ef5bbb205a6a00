//! The admin listener: health, metrics, the `/v1` API and the console.

mod audit;
mod auth;
mod call;
mod change;
mod console;
mod error;
mod events;
mod holds;
mod import;
mod keys;
mod listing;
mod policy;
mod reports;
mod reviews;
mod routes;
mod tokens;
mod users;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::header::ACCEPT;
use http::{HeaderMap, Response, StatusCode};
use tokio::sync::Semaphore;

use self::call::{Call, Reply};
use self::error::Error;
use crate::domain::operator;
use crate::domain::operator::Company;
use crate::policy::Snapshot;
use crate::providers::jwks::KeySets;
use crate::providers::mail::Mailer;
use crate::proxy::Health;
use crate::proxy::response;
use crate::proxy::{Body, Handler, Inbound};
use crate::service::fraud::FraudService;
use crate::service::status::NodeStatus;
use crate::store::StoreError;
use crate::store::lease::Lease;
use crate::store::{DecisionLog, History, Ledger};
use crate::util::metrics::Metrics;

/// Calls that may be running at once. A client can start many on one connection and leave them all.
const MAX_RUNNING: usize = 4096;

/// What the admin API reads and changes.
pub(crate) struct Shared {
    pub(crate) policy: Arc<ArcSwap<Snapshot>>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) history: Arc<dyn History>,
    pub(crate) decision_log: Arc<DecisionLog>,
    pub(crate) fraud: Arc<FraudService>,
    pub(crate) mailer: Option<Arc<Mailer>>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) status: Arc<NodeStatus>,
    pub(crate) health: Arc<Health>,
    pub(crate) key_sets: Arc<KeySets>,
    pub(crate) company: Option<Arc<Company>>,
    pub(crate) body_timeout: Duration,
}

struct Admin {
    shared: Arc<Shared>,
    /// A hash, so that comparing shows nothing of the token's length.
    owner_hash: String,
    count_connections: Box<dyn Fn() -> usize>,
    running: Arc<Semaphore>,
}

pub(crate) fn service<C>(
    shared: &Arc<Shared>,
    owner_token: &str,
    count_connections: C,
) -> impl Handler + use<C>
where
    C: Fn() -> usize + 'static,
{
    let admin = Rc::new(Admin {
        shared: Arc::clone(shared),
        owner_hash: operator::hash(owner_token),
        count_connections: Box::new(count_connections),
        running: Arc::new(Semaphore::new(MAX_RUNNING)),
    });
    tower::service_fn(move |inbound| Box::pin(Rc::clone(&admin).serve(inbound)))
}

impl Admin {
    async fn serve(self: Rc<Self>, inbound: Inbound) -> Result<Response<Body>, Infallible> {
        let text = |status, text: &'static str| {
            response::respond(status, "text/plain; charset=utf-8", text)
        };
        Ok(match inbound.request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok\n"),
            // Readiness ignores the stores: all nodes would fail together, and unguarded traffic needs none.
            "/readyz" if self.shared.metrics.ready.get() == 1 => {
                text(StatusCode::OK, self.shared.metrics.readiness())
            }
            "/readyz" => text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
            "/metrics" => self.metrics(inbound.request.headers()),
            path if path.starts_with("/v1/") => self
                .api(inbound)
                .await
                .unwrap_or_else(|error| error.respond()),
            _ => console::serve(&inbound.request)
                .unwrap_or_else(|| Error::NotFound("route").respond()),
        })
    }

    fn metrics(&self, headers: &HeaderMap) -> Response<Body> {
        let metrics = &self.shared.metrics;
        metrics.connections.set((self.count_connections)() as i64);
        metrics.upstream_up.clear();
        for app in &self.shared.policy.load().apps {
            for server in &app.upstream.servers {
                metrics
                    .upstream_up
                    .with([&app.name, &server.origin])
                    .set((!self.shared.health.is_failing(server)).into());
            }
        }
        let accepted = headers
            .get(ACCEPT)
            .and_then(|accept| accept.to_str().ok())
            .unwrap_or_default();
        let (media, text) = metrics.render(accepted.contains("application/openmetrics-text"));
        response::respond(StatusCode::OK, media, text)
    }

    async fn api(&self, inbound: Inbound) -> Reply {
        let Inbound { request, peer, .. } = inbound;
        let lease = Lease::take()?;
        let (operator, credential) =
            auth::authenticate(&self.shared, &self.owner_hash, request.headers()).await?;
        let (route, segments) = routes::find(request.method().as_str(), request.uri().path())?;
        route.permits(&operator)?;
        let call = Call::read(
            Arc::clone(&self.shared),
            route,
            request,
            operator,
            credential,
            segments,
        )
        .await?;

        // A hang-up drops this future, so the call runs as a task of its own, to its end. That goes
        // for reports too: they first save the events and counts that are waiting in memory.
        let permit = Arc::clone(&self.running)
            .try_acquire_owned()
            .map_err(|_| StoreError::Busy)?;
        let task = tokio::task::spawn_local(async move {
            // Shutdown waits for the peer, and a handover for the lease.
            let _held = (permit, peer, lease);
            route.run(&call).await
        });
        task.await
            .map_err(|_| StoreError::Unavailable("the call was cut off".to_owned()))?
    }
}
