//! The admin listener: health, metrics, the `/v1` API and the console.

mod audit;
mod auth;
mod call;
mod change;
mod console;
mod events;
mod holds;
mod import;
mod keys;
mod listing;
mod reports;
mod reviews;
mod routes;
mod tokens;
mod users;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;

use http::header::ACCEPT;
use http::{HeaderMap, Response, StatusCode};
use tokio::sync::Semaphore;

use self::call::{Call, Error, Reply};
use crate::gate::pages;
use crate::proxy::{Body, Handler, Inbound};
use crate::server::node::Node;
use crate::service::fraud::access;
use crate::store::StoreError;
use crate::store::lease::Lease;

/// Calls that may be running at once. A client can start many on one connection and leave them all.
const MAX_RUNNING: usize = 4096;

struct Admin {
    node: Arc<Node>,
    /// A hash, so that comparing shows nothing of the token's length.
    owner_hash: String,
    count_connections: Box<dyn Fn() -> usize>,
    running: Arc<Semaphore>,
}

pub(crate) fn service<C>(node: &Arc<Node>, owner_token: &str, count_connections: C) -> impl Handler + use<C>
where
    C: Fn() -> usize + 'static,
{
    let admin = Rc::new(Admin {
        node: Arc::clone(node),
        owner_hash: access::hash(owner_token),
        count_connections: Box::new(count_connections),
        running: Arc::new(Semaphore::new(MAX_RUNNING)),
    });
    tower::service_fn(move |inbound| Box::pin(Rc::clone(&admin).serve(inbound)))
}

impl Admin {
    async fn serve(self: Rc<Self>, inbound: Inbound) -> Result<Response<Body>, Infallible> {
        let text = |status, text: &'static str| pages::respond(status, "text/plain; charset=utf-8", text);
        Ok(match inbound.request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok\n"),
            // The stores have no say: all nodes would fail together, and unguarded traffic needs none.
            "/readyz" if self.node.metrics.ready.get() == 1 => text(StatusCode::OK, self.node.metrics.readiness()),
            "/readyz" => text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
            "/metrics" => self.metrics(inbound.request.headers()),
            path if path.starts_with("/v1/") => self.api(inbound).await.unwrap_or_else(|error| error.respond()),
            _ => console::serve(&inbound.request).unwrap_or_else(|| Error::NotFound("route").respond()),
        })
    }

    fn metrics(&self, headers: &HeaderMap) -> Response<Body> {
        let metrics = &self.node.metrics;
        metrics.connections.set((self.count_connections)() as i64);
        metrics.upstream_up.clear();
        for app in &self.node.policy.load().apps {
            for server in &app.upstream.servers {
                metrics.upstream_up.with([&app.name, &server.origin]).set((!server.is_failing()).into());
            }
        }
        let accepted = headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
        let (media, text) = metrics.render(accepted.contains("application/openmetrics-text"));
        pages::respond(StatusCode::OK, media, text)
    }

    async fn api(&self, inbound: Inbound) -> Reply {
        let Inbound { request, peer, .. } = inbound;
        let lease = Lease::take()?;
        let caller = auth::authenticate(&self.node, &self.owner_hash, request.headers()).await?;
        let (route, segments) = routes::find(request.method().as_str(), request.uri().path())?;
        route.permits(&caller.0)?;
        let call = Call::read(Arc::clone(&self.node), route, request, caller, segments).await?;

        // A hang-up drops this future, so the call runs as a task of its own, to its end. That goes
        // for reports too: they first save the events and counts that are waiting in memory.
        let permit = Arc::clone(&self.running).try_acquire_owned().map_err(|_| StoreError::Busy)?;
        let task = tokio::task::spawn_local(async move {
            // Shutdown waits for the peer, and a handover for the lease.
            let _held = (permit, peer, lease);
            route.run(&call).await
        });
        task.await.map_err(|_| StoreError::Away("the call was cut off".to_owned()))?
    }
}
