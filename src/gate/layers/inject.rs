//! Adds the client script to an app's pages, where its policy asks for that.

mod csp;
mod rewrite;

use std::convert::Infallible;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::future::{Either, LocalBoxFuture};
use http::Response;
use tower::{Layer, Service};

use super::CleanRequest;
use crate::proxy::Body;

pub(super) struct InjectLayer;

#[derive(Clone)]
pub(super) struct Inject<S>(S);

impl<S> Layer<S> for InjectLayer {
    type Service = Inject<S>;

    fn layer(&self, inner: S) -> Inject<S> {
        Inject(inner)
    }
}

impl<S> Service<CleanRequest> for Inject<S>
where
    S: Service<CleanRequest, Response = Response<Body>, Error = Infallible, Future: 'static>,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Either<S::Future, LocalBoxFuture<'static, Result<Response<Body>, Infallible>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, mut request: CleanRequest) -> Self::Future {
        if !(request.site.app.theme.injects_script && request.audience.is_navigation) {
            return Either::Left(self.0.call(request));
        }
        rewrite::prepare(&mut request.head.headers);
        let site = Rc::clone(&request.site);
        let page = self.0.call(request);
        Either::Right(Box::pin(async move {
            Ok(rewrite::apply(page.await?, &site.origin))
        }))
    }
}
