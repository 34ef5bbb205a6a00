//! The tower layer for a step that needs no waiting.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::ops::ControlFlow;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::future::Either;
use http::Response;
use tower::{Layer, Service};

use crate::proxy::Body;

/// Answers a request, or passes it on with what the step has added.
pub(super) trait Step {
    type In;
    type Out;

    fn run(&self, request: Self::In) -> ControlFlow<Response<Body>, Self::Out>;
}

pub(super) struct StepLayer<T>(Rc<T>);

impl<T> StepLayer<T> {
    pub(super) fn new(step: T) -> Self {
        Self(Rc::new(step))
    }
}

impl<T, S> Layer<S> for StepLayer<T> {
    type Service = StepService<T, S>;

    fn layer(&self, inner: S) -> Self::Service {
        StepService {
            step: Rc::clone(&self.0),
            inner,
        }
    }
}

pub(super) struct StepService<T, S> {
    step: Rc<T>,
    inner: S,
}

impl<T, S: Clone> Clone for StepService<T, S> {
    fn clone(&self) -> Self {
        Self {
            step: Rc::clone(&self.step),
            inner: self.inner.clone(),
        }
    }
}

impl<T, S> Service<T::In> for StepService<T, S>
where
    T: Step,
    S: Service<T::Out, Response = Response<Body>, Error = Infallible>,
{
    type Response = Response<Body>;
    type Error = Infallible;
    // The answer is boxed, so that it does not enlarge the future of every request that passes.
    type Future = Either<S::Future, Box<Ready<Result<Response<Body>, Infallible>>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: T::In) -> Self::Future {
        match self.step.run(request) {
            ControlFlow::Continue(request) => Either::Left(self.inner.call(request)),
            ControlFlow::Break(response) => Either::Right(Box::new(ready(Ok(response)))),
        }
    }
}
