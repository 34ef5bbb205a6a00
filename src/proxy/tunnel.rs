//! WebSocket connections.
//!
//! No other upgrade passes. One to HTTP/2 (`h2c`) would open a channel for requests that the
//! gateway never sees.

use std::cell::Cell;
use std::future::poll_fn;
use std::time::Duration;

use http::HeaderMap;
use http::header::UPGRADE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::socket::Socket;
use super::upstream_connection::UpstreamConnection;

/// The app's end of a connection that both sides have agreed to switch.
pub(crate) struct Tunnel {
    connection: Box<UpstreamConnection>,
    idle_timeout: Duration,
}

/// Whether a request offers the switch, or a response accepts it.
pub(super) fn is_websocket(headers: &HeaderMap) -> bool {
    headers
        .get(UPGRADE)
        .is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

impl Tunnel {
    pub(super) fn new(connection: Box<UpstreamConnection>, idle_timeout: Duration) -> Box<Self> {
        Box::new(Self {
            connection,
            idle_timeout,
        })
    }

    pub(super) async fn run(self: Box<Self>, client: Socket) {
        let Self {
            mut connection,
            idle_timeout,
        } = *self;
        let is_done = timeout(idle_timeout, poll_fn(|cx| connection.poll_done(cx)))
            .await
            .is_ok();
        if !is_done || connection.is_open() {
            return;
        }
        let app = connection.socket.clone();
        let last_activity = Cell::new(Instant::now());
        drop(connection);
        let timed_out = async {
            while last_activity.get() + idle_timeout > Instant::now() {
                sleep_until(last_activity.get() + idle_timeout).await;
            }
        };
        let up = copy(client.clone(), app.clone(), &last_activity);
        let down = copy(app.clone(), client.clone(), &last_activity);
        let copying = futures_util::future::try_join(up, down);
        tokio::select! {
            _ = copying => {}
            () = timed_out => {}
        }
    }
}

async fn copy(
    mut from: Socket,
    mut to: Socket,
    last_activity: &Cell<Instant>,
) -> std::io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    poll_fn(|cx| to.poll_send_and_free(cx)).await?;
    while from.read_buf(&mut buffer).await? > 0 {
        last_activity.set(Instant::now());
        to.write_all(&buffer).await?;
        poll_fn(|cx| to.poll_send_and_free(cx)).await?;
        buffer.clear();
    }
    poll_fn(|cx| to.poll_close(cx)).await
}
