//! WebSocket connections.
//!
//! No other upgrade passes. One to HTTP/2 (`h2c`) would open a channel for requests that the
//! gateway never sees.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use http::header::UPGRADE;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::link::Link;
use super::{Outgoing, Peer};

/// A client's offer to switch to WebSocket.
pub(super) struct Offer(OnUpgrade);

impl Offer {
    /// `Upgrade` is still there only if the header cleaning accepted it.
    pub(super) fn take(request: &mut Request<Outgoing>) -> Option<Self> {
        request.headers().contains_key(UPGRADE).then(|| request.extensions_mut().remove().map(Self))?
    }

    pub(super) fn accept(self, answer: &mut Response<Incoming>, mut link: Link, peer: Rc<Peer>, idle: Duration) {
        let protocol = answer.headers().get(UPGRADE);
        if !protocol.is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket")) {
            return;
        }
        let mut app = hyper::upgrade::on(answer);
        tokio::task::spawn_local(async move {
            // The tunnel counts as the client's connection for as long as it lasts.
            let _peer = peer;
            let app = std::future::poll_fn(|cx| link.pump(cx, |own, _| std::pin::Pin::new(&mut app).poll(own)));
            let both = futures_util::future::try_join(self.0, app);
            let Ok(Ok((client, app))) = timeout(idle, both).await else { return };
            let (from_client, to_client) = tokio::io::split(TokioIo::new(client));
            let (from_app, to_app) = tokio::io::split(TokioIo::new(app));
            let last = Cell::new(Instant::now());
            let silence = async {
                while last.get() + idle > Instant::now() {
                    sleep_until(last.get() + idle).await;
                }
            };
            let (up, down) = (pump(from_client, to_app, &last), pump(from_app, to_client, &last));
            tokio::select! {
                _ = futures_util::future::try_join(up, down) => {}
                () = silence => {}
            }
        });
    }
}

async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    last: &Cell<Instant>,
) -> std::io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    while from.read_buf(&mut buffer).await? > 0 {
        last.set(Instant::now());
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
    }
    to.shutdown().await
}
