//! An HTTP/2 connection from a client. Each stream is a task on the connection's thread.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;

use futures_util::FutureExt;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::{ClientConnection, Ending, Next};
use crate::proxy::watchdog::{InFlight, WatchedBody};
use crate::proxy::{Handler, Inbound};

/// How much of a request's body a client may send ahead of the app's reading.
const STREAM_WINDOW: u32 = 256 << 10;
/// RFC 9113, section 6.9.1.
const MAX_WINDOW: u32 = (1 << 31) - 1;

pub(super) async fn serve<H: Handler>(client: &ClientConnection<H>) -> hyper::Result<Next> {
    let service = service_fn(|request| {
        let in_flight = InFlight::begin(&client.watchdog);
        let response = client.worker.handler.clone().call(Inbound {
            request,
            peer: Rc::clone(&client.peer),
        });
        response.map(|Ok(response)| {
            Ok::<_, Infallible>(response.map(|body| WatchedBody(body, in_flight)))
        })
    });
    let limits = &client.worker.settings.limits;
    let mut http = Builder::new(LocalExecutor);
    // The connection's window has room for those of all its streams, so that none waits for
    // another.
    let connection_window = limits
        .max_streams
        .saturating_mul(STREAM_WINDOW)
        .clamp(STREAM_WINDOW, MAX_WINDOW);
    http.max_concurrent_streams(limits.max_streams)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(connection_window)
        .max_pending_accept_reset_streams(limits.max_resets)
        // The service refuses a head between the limit and this, and can name the limit.
        .max_header_list_size(
            u32::try_from(limits.max_header_bytes.saturating_mul(2)).unwrap_or(u32::MAX),
        );
    let mut connection =
        pin!(http.serve_connection(TokioIo::new(client.watchdog.socket.clone()), service));
    let mut is_closing = false;
    poll_fn(|cx| {
        // GOAWAY tells the client which requests it may retry, so no grace period is needed.
        if client.ending.get() != Ending::No && !is_closing {
            is_closing = true;
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(cx).map_ok(|()| Next::Close)
    })
    .await
}

pub(super) fn is_flood(error: &hyper::Error) -> bool {
    std::error::Error::source(error)
        .is_some_and(|cause| cause.to_string().contains("excessive load"))
}

#[derive(Clone, Copy)]
struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(stream);
    }
}
