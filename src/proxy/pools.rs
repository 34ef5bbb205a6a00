//! A worker's connection pools, the choice of server, and active health checks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::Request;
use http::header::HOST;
use hyper::client::conn::http1;
use tokio::time::Instant;

use super::pool::Pool;
use super::upstream_connection::{Buffering, UpstreamConnection};
use super::{Health, Outgoing, headers};
use crate::util::limits::Limits;
use crate::util::upstream::{Server, Upstream};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// One worker's connections to all apps.
pub(crate) struct Pools {
    by_server: RefCell<HashMap<u64, Rc<Pool>>>,
    pub(super) http: Rc<http1::Builder>,
    pub(super) health: Arc<Health>,
    turn: Cell<usize>,
}

impl Pools {
    /// Call on the worker's thread: it starts the task that closes idle connections.
    pub(crate) fn start(limits: &Limits, health: &Arc<Health>) -> Rc<Self> {
        let mut http = http1::Builder::new();
        http.max_headers(limits.max_header_lines)
            .max_buf_size(limits.max_header_bytes.max(128 << 10));
        let pools = Rc::new(Self {
            by_server: RefCell::default(),
            http: Rc::new(http),
            health: Arc::clone(health),
            turn: Cell::new(0),
        });
        let swept = Rc::downgrade(&pools);
        tokio::task::spawn_local(async move {
            while let Some(pools) = swept.upgrade() {
                let now = Instant::now();
                pools
                    .by_server
                    .borrow_mut()
                    .retain(|_, pool| pool.sweep(now) || Rc::strong_count(pool) > 1);
                drop(pools);
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        });
        pools
    }

    pub(super) fn of(&self, server: &Server) -> Rc<Pool> {
        Rc::clone(
            self.by_server
                .borrow_mut()
                .entry(server.pool_key)
                .or_default(),
        )
    }

    /// The servers in round-robin order, with the failing ones last.
    pub(super) fn candidates<'a>(
        &self,
        upstream: &'a Upstream,
    ) -> impl Iterator<Item = &'a Server> + use<'a> {
        let mut servers = smallvec::SmallVec::<[_; 2]>::new();
        for server in &upstream.servers {
            servers.push(server);
        }
        if servers.len() > 1 {
            let turn = self.turn.get();
            self.turn.set(turn.wrapping_add(1));
            servers.rotate_left(turn % upstream.servers.len());
            servers.sort_by_cached_key(|server| self.health.is_failing(server));
        }
        servers.into_iter()
    }

    /// Asks each server for the health check's path, and sets aside those that fail.
    pub(crate) async fn check(&self, upstream: &Upstream, host: &str) {
        let Some(check) = &upstream.health_check else {
            return;
        };
        let checks = upstream.servers.iter().map(|server| async move {
            let mut request = Request::new(Outgoing::Whole(Bytes::new()));
            *request.uri_mut() = check.path.clone();
            let host = if upstream.own_host {
                server.authority.clone()
            } else {
                headers::value(host.to_owned())
            };
            request.headers_mut().insert(HOST, host);
            let passed = match UpstreamConnection::open(
                upstream,
                server,
                &self.http,
                Buffering::Usual,
            )
            .await
            {
                Ok(mut connection) => {
                    let response = connection
                        .exchange(Box::new(request), Instant::now(), upstream.connect_timeout)
                        .await;
                    response.is_ok_and(|response| response.status().as_u16() < 400)
                }
                Err(fault) if fault.is_upstream_error() => false,
                Err(_) => return,
            };
            self.health.record_check(server, passed);
        });
        futures_util::future::join_all(checks).await;
    }
}
