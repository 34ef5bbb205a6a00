//! One client connection, from the handshake to its end.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::rc::Rc;

use futures_util::FutureExt;
use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::watchdog::{InFlight, Progress, Verdict, Watchdog, WatchedBody, WatchedSocket};
use super::worker::Worker;
use super::{Handler, Inbound, Peer};

pub(super) async fn serve<H: Handler>(worker: Rc<Worker<H>>, stream: TcpStream, peer: Peer) {
    let patience = worker.settings.limits.header_timeout;
    if let Some(acceptor) = worker.settings.tls.as_ref().filter(|_| peer.is_tls) {
        let secured = async {
            let Ok(Ok(stream)) = timeout(patience, acceptor.accept(stream)).await else { return };
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            speak(&worker, stream, peer, is_http2).await;
        };
        return Box::pin(secured).await;
    }
    // Clients that know of HTTP/2 beforehand, as balancers do, open with `PRI * HTTP/2.0`.
    let mut start = [0; 4];
    if let Ok(Ok(1..)) = timeout(patience, stream.peek(&mut start)).await {
        speak(&worker, stream, peer, &start == b"PRI ").await;
    }
}

async fn speak<H: Handler>(
    worker: &Worker<H>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Peer,
    is_http2: bool,
) {
    let limits = &worker.settings.limits;
    let progress = Rc::new(Progress::default());
    let socket = TokioIo::new(WatchedSocket::new(stream, &progress));
    let watchdog = Watchdog::new(Rc::clone(&progress), !is_http2);
    let (peer, handler) = (Rc::new(peer), worker.handler.clone());
    let service = service_fn(move |request: Request<Incoming>| {
        let in_flight = InFlight::begin(&progress);
        let answer = handler.clone().call(Inbound { request, peer: Rc::clone(&peer) });
        answer.map(|Ok(answer)| Ok::<_, Infallible>(answer.map(|body| WatchedBody(body, in_flight))))
    });
    let ended = if is_http2 {
        let mut http = http2::Builder::new(OnThisThread);
        http.max_concurrent_streams(limits.max_streams)
            .max_pending_accept_reset_streams(limits.max_resets)
            .max_header_list_size(u32::try_from(limits.max_header_bytes).unwrap_or(u32::MAX));
        let mut connection = Box::pin(http.serve_connection(socket, service));
        supervise(worker, watchdog, connection.as_mut(), |it| it.graceful_shutdown()).await
    } else {
        let mut http = http1::Builder::new();
        http.preserve_header_case(true).title_case_headers(true);
        http.max_headers(limits.max_header_lines).max_header_size(limits.max_header_bytes);
        http.max_buf_size(limits.max_header_bytes.max(256 << 10));
        let mut connection = Box::pin(http.serve_connection(socket, service).with_upgrades());
        supervise(worker, watchdog, connection.as_mut(), |it| it.graceful_shutdown()).await
    };
    match ended {
        Err(error) if error.is_parse_too_large() => {
            tracing::warn!("refused a request past --max-header-bytes or --max-header-lines");
        }
        Err(error) => tracing::debug!(%error, "a client connection broke"),
        Ok(()) => {}
    }
}

/// Runs the connection until it ends or stalls, asking it to close when idle or at shutdown.
async fn supervise<H, C: Future<Output = hyper::Result<()>>>(
    worker: &Worker<H>,
    mut watchdog: Watchdog,
    mut connection: Pin<&mut C>,
    close: fn(Pin<&mut C>),
) -> hyper::Result<()> {
    let limits = &worker.settings.limits;
    let period = Watchdog::period(limits);
    let mut tick = pin!(tokio::time::sleep(period));
    let mut draining = pin!(worker.draining().fuse());
    loop {
        tokio::select! {
            biased;
            ended = connection.as_mut() => return ended,
            () = &mut draining => close(connection.as_mut()),
            () = &mut tick => {
                tick.as_mut().reset(tokio::time::Instant::now() + period);
                match watchdog.tick(limits) {
                    Verdict::Fine => {}
                    Verdict::Idle => close(connection.as_mut()),
                    Verdict::Stalled => return Ok(()),
                }
            }
        }
    }
}

#[derive(Clone, Copy)]
struct OnThisThread;

impl<F: Future + 'static> hyper::rt::Executor<F> for OnThisThread {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(stream);
    }
}
