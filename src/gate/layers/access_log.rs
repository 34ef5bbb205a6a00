//! The access log: a JSON line for each request on the public listeners.
//!
//! Requests only add to a bounded buffer. The file is opened anew for each batch, so it can be
//! renamed or removed at any time, with no signal.

mod line;

use std::convert::Infallible;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{Either, LocalBoxFuture};
use http::Response;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use self::line::Line;
use crate::inspect::client::Proxies;
use crate::proxy::{Body, Handler, Inbound};
use crate::store::folder;

const MAX_BUFFER: usize = 8 << 20;
const PAUSE: Duration = Duration::from_millis(200);
/// A pipe that nobody reads must not keep the process from ending.
const LAST_WRITE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct AccessLog(Arc<Shared>);

struct Shared {
    path: PathBuf,
    proxies: Proxies,
    buffer: Mutex<Vec<u8>>,
    /// Whether the last write failed. The writer holds this lock, so batches stay in order.
    is_failing: Mutex<bool>,
    dropped: Counter,
}

impl AccessLog {
    pub(crate) fn start(path: &Path, proxies: Proxies, dropped: Counter) -> io::Result<Self> {
        append(path, b"")?;
        let shared = Arc::new(Shared {
            path: path.to_owned(),
            proxies,
            buffer: Mutex::default(),
            is_failing: false.into(),
            dropped,
        });
        let own = Arc::downgrade(&shared);
        std::thread::Builder::new()
            .name("access-log".to_owned())
            .spawn(move || {
                while own.upgrade().map(|shared| shared.flush()).is_some() {
                    std::thread::sleep(PAUSE);
                }
            })?;
        Ok(Self(shared))
    }

    pub(crate) async fn finish(self) {
        let _ = tokio::time::timeout(
            LAST_WRITE,
            tokio::task::spawn_blocking(move || self.0.flush()),
        )
        .await;
    }
}

impl Shared {
    fn add(&self, line: &Line) {
        let line = serde_json::to_vec(line);
        let mut buffer = self.buffer.lock();
        match line {
            Ok(line) if buffer.len() < MAX_BUFFER => {
                buffer.extend_from_slice(&line);
                buffer.push(b'\n');
            }
            _ => drop(self.dropped.inc()),
        }
    }

    fn flush(&self) {
        let mut is_failing = self.is_failing.lock();
        let lines = std::mem::take(&mut *self.buffer.lock());
        if lines.is_empty() {
            return;
        }
        let written = append(&self.path, &lines);
        if let Err(error) = &written {
            self.dropped
                .inc_by(memchr::memchr_iter(b'\n', &lines).count() as u64);
            if !*is_failing {
                tracing::error!("cannot write the access log: {error}");
            }
        }
        *is_failing = written.is_err();
    }
}

fn append(path: &Path, lines: &[u8]) -> io::Result<()> {
    if path == Path::new("-") {
        return io::stdout().write_all(lines);
    }
    folder::private().append(true).open(path)?.write_all(lines)
}

/// With no log, it does nothing.
pub(super) struct AccessLogLayer(pub(super) Option<AccessLog>);

impl<H> tower::Layer<H> for AccessLogLayer {
    type Service = Logged<H>;

    fn layer(&self, inner: H) -> Logged<H> {
        Logged {
            inner,
            log: self.0.clone(),
        }
    }
}

#[derive(Clone)]
pub(super) struct Logged<H> {
    inner: H,
    log: Option<AccessLog>,
}

impl<H: Handler> tower::Service<Inbound> for Logged<H> {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Either<H::Future, LocalBoxFuture<'static, Result<Response<Body>, Infallible>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, inbound: Inbound) -> Self::Future {
        let Some(log) = self.log.clone() else {
            return Either::Left(self.inner.call(inbound));
        };
        let mut pending = Pending {
            line: Line::of(&inbound, &log.0.proxies),
            log,
        };
        let answer = self.inner.call(inbound);
        Either::Right(Box::pin(async move {
            answer.await.inspect(|answer| pending.answered(answer))
        }))
    }
}

/// Written when it is dropped, so a request whose client hangs up has its line too.
struct Pending {
    line: Line,
    log: AccessLog,
}

impl Pending {
    fn answered(&mut self, answer: &Response<Body>) {
        self.line.answered(answer);
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.log.0.add(&self.line);
    }
}
