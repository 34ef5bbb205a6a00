//! One server as all threads see it: how to connect, what can go wrong, and when to try again.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::resp::{self, Command, Reply};
use super::target::{Access, Address};
use crate::store::{StoreError, is_out_of_files};
use crate::util::text::printable;

const MAX_GREETING: u64 = 64 << 10;
const MIN_PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSE: Duration = Duration::from_millis(500);

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

pub(crate) struct Server {
    pub(super) address: Address,
    pub(super) timeout: Duration,
    access: Access,
    successes: AtomicU64,
    has_backoff: AtomicBool,
    backoff: Mutex<Option<Backoff>>,
}

/// Until `next_try`, commands fail at once with the last error.
struct Backoff {
    error: RedisError,
    pause: Duration,
    next_try: Instant,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum RedisError {
    /// The command was not sent.
    #[error("{0}")]
    Unreachable(String),
    /// The command may have run.
    #[error("the connection broke: {0}")]
    Lost(String),
    #[error("no answer in time")]
    Timeout,
    #[error("it does not speak Redis's protocol; check the port, and whether it needs rediss://")]
    Garbled,
    /// This node is overloaded, and the server may be well.
    #[error("too many commands are waiting, or too many files are open")]
    Full,
    #[error(transparent)]
    Refused(ErrorReply),
}

/// An error that the server answered with.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ErrorReply {
    #[error("it does not know the script")]
    NoScript,
    #[error("it names another member of its cluster, without an address")]
    Redirect { address: String, is_moved: bool },
    #[error("it is a read-only replica")]
    Demoted,
    #[error("it is out of memory")]
    Full,
    #[error("it wants a password, and the URL has none for it")]
    NoPassword,
    #[error("{0}")]
    Other(String),
}

impl ErrorReply {
    pub(super) fn of(text: &str) -> Self {
        let code = text.split(' ').next().unwrap_or_default();
        let last = text.rsplit(' ').next().unwrap_or_default();
        match code {
            "NOSCRIPT" => Self::NoScript,
            "MOVED" | "ASK" => Self::Redirect {
                address: last.to_owned(),
                is_moved: code == "MOVED",
            },
            "NOAUTH" => Self::NoPassword,
            // Before Redis 7, an error within a script comes wrapped in another.
            _ if code == "MASTERDOWN" || text.contains("READONLY ") => Self::Demoted,
            _ if text.contains("OOM command") => Self::Full,
            // The complaint about an unknown command goes on to quote its arguments.
            _ => Self::Other(printable(
                text.split(", with args").next().unwrap_or_default(),
                160,
            )),
        }
    }
}

impl Server {
    pub(super) fn new(address: &Address, access: &Access, timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            address: address.clone(),
            access: access.clone(),
            timeout,
            successes: AtomicU64::new(0),
            has_backoff: AtomicBool::new(false),
            backoff: Mutex::default(),
        })
    }

    pub(crate) fn name(&self) -> String {
        self.address.to_string()
    }

    pub(super) fn error(&self, cause: impl Display) -> StoreError {
        StoreError::Unavailable(format!("Redis at {}: {cause}", self.address))
    }

    /// Looks the host up anew, connects and signs in.
    pub(super) async fn connect(&self) -> Result<Box<dyn Stream>, RedisError> {
        let unreachable = |error: std::io::Error| match is_out_of_files(&error) {
            true => RedisError::Full,
            false => RedisError::Unreachable(format!("cannot connect: {error}")),
        };
        let socket = TcpStream::connect((self.address.host.as_str(), self.address.port))
            .await
            .map_err(unreachable)?;
        socket.set_nodelay(true).map_err(unreachable)?;
        let mut stream: Box<dyn Stream> = match &self.access.tls {
            Some(tls) => {
                let name = self
                    .access
                    .tls_name
                    .clone()
                    .or_else(|| ServerName::try_from(self.address.host.clone()).ok());
                let name = name.ok_or_else(|| {
                    RedisError::Unreachable("no certificate can have its name".into())
                })?;
                let secured = tls.connect(name, socket).await;
                Box::new(
                    secured
                        .map_err(|error| RedisError::Unreachable(format!("TLS failed: {error}")))?,
                )
            }
            None => Box::new(socket),
        };
        self.greet(&mut stream).await?;
        Ok(stream)
    }

    async fn greet(&self, stream: &mut Box<dyn Stream>) -> Result<(), RedisError> {
        let Access {
            user,
            password,
            database,
            ..
        } = &self.access;
        if let Some(password) = password {
            let words = (!user.is_empty())
                .then_some(user)
                .into_iter()
                .chain([password]);
            match exchange(stream, &words.fold(Command::new("AUTH"), Command::arg)).await? {
                Some(error) if error.contains("max number of clients") => {
                    return Err(too_many_clients());
                }
                // The server's own message could quote the password.
                Some(_) => {
                    return Err(RedisError::Unreachable(
                        "it refuses the user name or password".into(),
                    ));
                }
                None => {}
            }
        }
        let first = if *database == 0 {
            Command::new("PING")
        } else {
            Command::new("SELECT").number(*database)
        };
        match exchange(stream, &first).await? {
            Some(error) => Err(RedisError::Unreachable(ErrorReply::of(&error).to_string())),
            None => Ok(()),
        }
    }

    /// Fails during the backoff after an error.
    pub(super) fn check_backoff(&self) -> Result<(), RedisError> {
        match &*self.backoff.lock() {
            Some(backoff) if Instant::now() < backoff.next_try => {
                Err(RedisError::Unreachable(backoff.error.to_string()))
            }
            _ => Ok(()),
        }
    }

    /// The first failure costs no pause. Threads that fail within one pause count once.
    pub(super) fn note_failure(&self, error: &RedisError) {
        let mut backoff = self.backoff.lock();
        let now = Instant::now();
        let pause = match &*backoff {
            Some(earlier) if now < earlier.next_try => return,
            Some(earlier) => (earlier.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE),
            None => Duration::ZERO,
        };
        *backoff = Some(Backoff {
            error: error.clone(),
            pause,
            next_try: now + pause,
        });
        self.has_backoff.store(true, Relaxed);
    }

    /// How many commands have gone well so far.
    pub(crate) fn successes(&self) -> u64 {
        self.successes.load(Relaxed)
    }

    pub(super) fn note_success(&self) {
        self.successes.fetch_add(1, Relaxed);
        if self.has_backoff.load(Relaxed) {
            let mut backoff = self.backoff.lock();
            *backoff = None;
            self.has_backoff.store(false, Relaxed);
        }
    }
}

fn too_many_clients() -> RedisError {
    RedisError::Unreachable("it has as many clients as it allows".into())
}

/// Sends one command of the greeting, and gives the error that it is answered with, if any.
async fn exchange(
    stream: &mut Box<dyn Stream>,
    command: &Command,
) -> Result<Option<String>, RedisError> {
    let closed = |cause: &dyn Display| {
        RedisError::Unreachable(format!(
            "it hung up ({cause}); check whether it needs rediss:// or a client certificate"
        ))
    };
    let mut bytes = Vec::new();
    command.write(false, &mut bytes);
    stream
        .write_all(&bytes)
        .await
        .and(stream.flush().await)
        .map_err(|error| closed(&error))?;
    match resp::read(stream, MAX_GREETING, |reply| Some(Ok(reply))).await {
        Ok(Reply::Error(error)) => Ok(Some(error)),
        Ok(_) => Ok(None),
        Err(RedisError::Lost(cause)) => Err(closed(&cause)),
        Err(error) => Err(error),
    }
}
