//! The admin listener: health, metrics, the `/v1` API and the console.

mod audit;
mod auth;
mod call;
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
use std::sync::atomic::Ordering::Relaxed;

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use self::call::{Call, Error, Reply};
use crate::desk::access;
use crate::node::Node;
use crate::pages;
use crate::proxy::{Body, Handler, Inbound};

struct Admin {
    node: Arc<Node>,
    /// A hash, so that comparing shows nothing of the token's length.
    owner_hash: String,
}

pub(crate) fn service(node: &Arc<Node>, owner_token: &str) -> impl Handler + use<> {
    let admin = Rc::new(Admin { node: Arc::clone(node), owner_hash: access::hash(owner_token) });
    tower::service_fn(move |inbound| Box::pin(Rc::clone(&admin).serve(inbound)))
}

impl Admin {
    async fn serve(self: Rc<Self>, inbound: Inbound) -> Result<Response<Body>, Infallible> {
        let text = |status, text: &'static str| pages::respond(status, "text/plain; charset=utf-8", text);
        Ok(match inbound.request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok\n"),
            "/readyz" if self.node.is_draining.load(Relaxed) => text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
            "/readyz" => text(StatusCode::OK, "ready\n"),
            "/metrics" => pages::respond(
                StatusCode::OK,
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                self.node.metrics.render(),
            ),
            path if path.starts_with("/v1/") => self.api(inbound.request).await.unwrap_or_else(|error| error.respond()),
            _ => console::serve(&inbound.request).unwrap_or_else(|| Error::NotFound("route").respond()),
        })
    }

    async fn api(&self, request: Request<Incoming>) -> Reply {
        let caller = auth::authenticate(&self.node, &self.owner_hash, request.headers()).await?;
        let (route, segments) = routes::find(request.method().as_str(), request.uri().path())?;
        route.permits(&caller.0)?;
        let call = Call::read(&self.node, request, caller, segments, route.max_body()).await?;
        route.run(&call).await
    }
}
