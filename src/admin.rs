//! The admin listener: health, metrics and the `/v1` API.

mod call;
mod holds;
mod import;
mod keys;
mod users;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::header::AUTHORIZATION;
use http::{Response, StatusCode};

use self::call::{Call, Error, Reply};
use crate::node::Node;
use crate::proxy::{Body, Handler, Inbound};
use crate::{crypto, pages};

struct Admin {
    node: Arc<Node>,
    /// A hash, so that comparing shows nothing of the token's length.
    owner_token: [u8; 32],
}

pub(crate) fn service(node: &Arc<Node>, owner_token: &str) -> impl Handler + use<> {
    let admin = Rc::new(Admin { node: Arc::clone(node), owner_token: crypto::sha256(owner_token.as_bytes()) });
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
            path if path.starts_with("/v1/") => self.api(inbound).await.unwrap_or_else(|error| error.respond()),
            _ => Error::NotFound("route").respond(),
        })
    }

    async fn api(&self, inbound: Inbound) -> Reply {
        let line = inbound.request.headers().get(AUTHORIZATION).and_then(|line| line.to_str().ok());
        let token =
            line.and_then(|line| line.split_once(' ')).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        if !token.is_some_and(|(_, token)| crypto::same(&crypto::sha256(token.trim().as_bytes()), &self.owner_token)) {
            return Err(Error::Unauthenticated);
        }
        let call = Call::read(&self.node, inbound.request, "owner".to_owned()).await?;
        let path: Vec<_> = call.path.iter().map(String::as_str).collect();
        match (call.method.as_str(), path.as_slice()) {
            ("GET", ["policy"]) => keys::policy(&call),
            ("GET", ["apps", app, "users"]) => users::list(&call, app).await,
            ("GET", ["apps", app, "users", user]) => users::get(&call, app, user).await,
            ("PUT", ["apps", app, "users", user]) => users::put(&call, app, user).await,
            ("POST", ["apps", app, "users", user, "unlock"]) => users::unlock(&call, app, user).await,
            ("DELETE", ["apps", app, "users", user]) => users::erase(&call, app, user).await,
            ("POST", ["apps", app, "users", user, "reset"]) => users::reset(&call, app, user).await,
            ("POST", ["apps", app, "users", user, "invite"]) => users::invite(&call, app, user).await,
            ("GET", ["apps", app, "users", user, "export"]) => users::export(&call, app, user).await,
            ("POST", ["apps", app, "import"]) => import::users(&call, app).await,
            ("GET", ["holds"]) => holds::list(&call).await,
            ("GET", ["holds", id]) => holds::get(&call, id).await,
            ("POST", ["holds", id, "review"]) => holds::review(&call, id).await,
            ("POST", ["holds", id, "cancel"]) => holds::cancel(&call, id).await,
            ("GET", ["verifications", id]) => holds::verification(&call, id).await,
            ("GET", ["keys"]) => keys::list(&call),
            ("POST", ["keys", "rotate"]) => keys::rotate(&call).await,
            _ => Err(Error::NotFound("route")),
        }
    }
}
