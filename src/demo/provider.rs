//! A simulated biometric provider.

use bytes::Bytes;
use http::{Request, Response};

use crate::proxy::Body;

/// The demo serves it on a listener of its own, on one thread.
pub(super) struct Simulator;

impl Simulator {
    /// `own_url` is that listener's, and `gateway_url` the bank's public one.
    pub(super) fn new(_own_url: &str, _gateway_url: &str) -> Self {
        Self
    }

    /// Its entry under `providers`, as a one-line YAML map, if it is to be offered.
    pub(super) fn policy_entry(_own_url: &str) -> Option<String> {
        None
    }

    pub(super) async fn handle(&self, _request: Request<Bytes>) -> Response<Body> {
        Response::default()
    }
}
