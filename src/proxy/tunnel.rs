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
use super::upstream_connection::Link;

/// The app's end of a connection that both sides have agreed to switch.
pub(crate) struct Tunnel {
    link: Box<Link>,
    idle: Duration,
}

/// Whether a request offers the switch, or an answer accepts it.
pub(super) fn is_websocket(headers: &HeaderMap) -> bool {
    headers
        .get(UPGRADE)
        .is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

impl Tunnel {
    pub(super) fn new(link: Box<Link>, idle: Duration) -> Box<Self> {
        Box::new(Self { link, idle })
    }

    pub(super) async fn run(self: Box<Self>, client: Socket) {
        let Self { mut link, idle } = *self;
        if timeout(idle, poll_fn(|cx| link.poll_done(cx)))
            .await
            .is_err()
            || link.is_open()
        {
            return;
        }
        let (app, last) = (link.socket.clone(), Cell::new(Instant::now()));
        drop(link);
        let silence = async {
            while last.get() + idle > Instant::now() {
                sleep_until(last.get() + idle).await;
            }
        };
        let (up, down) = (
            pump(client.clone(), app.clone(), &last),
            pump(app.clone(), client.clone(), &last),
        );
        let pumping = futures_util::future::try_join(up, down);
        tokio::select! {
            _ = pumping => {}
            () = silence => {}
        }
    }
}

async fn pump(mut from: Socket, mut to: Socket, last: &Cell<Instant>) -> std::io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    poll_fn(|cx| to.poll_rest(cx)).await?;
    while from.read_buf(&mut buffer).await? > 0 {
        last.set(Instant::now());
        to.write_all(&buffer).await?;
        poll_fn(|cx| to.poll_rest(cx)).await?;
        buffer.clear();
    }
    poll_fn(|cx| to.poll_close(cx)).await
}
