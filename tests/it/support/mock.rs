//! A server on loopback that records what it is sent.

use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;
use serde_json::Value;

use super::{Message, PATIENCE, eventually};

type Handler = Arc<dyn Fn(&Message) -> Reply + Send + Sync>;
type Takeover = Box<dyn FnOnce(&mut BufReader<TcpStream>) -> io::Result<()>>;

pub(crate) struct Mock {
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
    acceptor: Option<thread::JoinHandle<()>>,
}

struct Shared {
    handler: Mutex<Handler>,
    seen: Mutex<Vec<Message>>,
    is_stopped: AtomicBool,
}

impl Mock {
    /// An app that answers 200 to everything.
    pub(crate) fn app() -> Self {
        Self::start(|_| Reply::new(200).body("from the app"))
    }

    /// Each connection has its own thread, so a handler may block.
    pub(crate) fn start(handler: impl Fn(&Message) -> Reply + Send + Sync + 'static) -> Self {
        Self::listen(Arc::new(handler), Shared::serve)
    }

    /// Hands each connection to `talk`, before any of it is read. It records nothing.
    pub(crate) fn raw(
        talk: impl Fn(&mut BufReader<TcpStream>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::listen(Arc::new(|_| Reply::close()), move |_, stream| talk(stream))
    }

    fn listen(
        handler: Handler,
        serve: impl Fn(&Shared, &mut BufReader<TcpStream>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let serve = Arc::new(serve);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let shared = Arc::new(Shared {
            handler: Mutex::new(handler),
            seen: Mutex::default(),
            is_stopped: false.into(),
        });
        let own = Arc::clone(&shared);
        let acceptor = thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !own.is_stopped.load(SeqCst))
            {
                let (shared, serve) = (Arc::clone(&own), Arc::clone(&serve));
                thread::spawn(move || {
                    stream.set_nodelay(true)?;
                    stream.set_read_timeout(Some(PATIENCE * 4))?;
                    serve(&shared, &mut BufReader::new(stream))
                });
            }
        });
        Self {
            address,
            shared,
            acceptor: Some(acceptor),
        }
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Answers differently from now on.
    pub(crate) fn answer(&self, handler: impl Fn(&Message) -> Reply + Send + Sync + 'static) {
        *self.shared.handler.lock() = Arc::new(handler);
    }

    /// Every whole request so far, the oldest first. Each is here before it is answered.
    pub(crate) fn requests(&self) -> Vec<Message> {
        self.shared.seen.lock().clone()
    }

    /// Those whose target starts with `prefix`.
    pub(crate) fn requests_to(&self, prefix: &str) -> Vec<Message> {
        self.shared
            .seen
            .lock()
            .iter()
            .filter(|request| request.target.starts_with(prefix))
            .cloned()
            .collect()
    }

    pub(crate) fn count(&self, prefix: &str) -> usize {
        self.shared
            .seen
            .lock()
            .iter()
            .filter(|request| request.target.starts_with(prefix))
            .count()
    }

    #[track_caller]
    pub(crate) fn last(&self) -> Message {
        self.shared
            .seen
            .lock()
            .last()
            .cloned()
            .expect("nothing has arrived")
    }

    /// The latest request whose target starts with `prefix`, once there is one.
    #[track_caller]
    pub(crate) fn wait_for(&self, prefix: &str) -> Message {
        eventually(&format!("a request to {prefix}"), || {
            self.requests_to(prefix).pop()
        })
    }
}

/// Closes the port.
impl Drop for Mock {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        if TcpStream::connect(self.address).is_ok() {
            self.acceptor.take().map(thread::JoinHandle::join);
        }
    }
}

impl Shared {
    fn serve(&self, stream: &mut BufReader<TcpStream>) -> io::Result<()> {
        loop {
            let mut request = Message::read_head(stream)?;
            if request.header("expect").is_some() {
                stream
                    .get_mut()
                    .write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
            }
            request.read_body(stream)?;
            if self.is_stopped.load(SeqCst) {
                return Ok(());
            }
            self.seen.lock().push(request.clone());
            let handler = Arc::clone(&self.handler.lock());
            let Reply {
                head,
                body,
                takeover,
            } = handler(&request);
            if let Some(takeover) = takeover {
                return takeover(stream);
            }
            let head = format!("{head}Content-Length: {}\r\n\r\n", body.len());
            let body = if request.method == "HEAD" {
                &[][..]
            } else {
                &body
            };
            stream
                .get_mut()
                .write_all(&[head.as_bytes(), body].concat())?;
        }
    }
}

pub(crate) struct Reply {
    head: String,
    body: Vec<u8>,
    takeover: Option<Takeover>,
}

impl Reply {
    pub(crate) fn new(status: u16) -> Self {
        Self {
            head: format!("HTTP/1.1 {status} Mock\r\n"),
            body: Vec::new(),
            takeover: None,
        }
    }

    pub(crate) fn json(status: u16, value: &Value) -> Self {
        Self::new(status)
            .header("Content-Type", "application/json")
            .body(value.to_string())
    }

    /// Hands the socket to `talk`, and closes it afterwards.
    pub(crate) fn raw(
        talk: impl FnOnce(&mut BufReader<TcpStream>) -> io::Result<()> + 'static,
    ) -> Self {
        Self {
            takeover: Some(Box::new(talk)),
            ..Self::new(0)
        }
    }

    /// Closes the connection without a word.
    pub(crate) fn close() -> Self {
        Self::raw(|_| Ok(()))
    }

    /// Says nothing until the other side gives up.
    pub(crate) fn hang() -> Self {
        Self::raw(|stream| io::copy(stream, &mut io::sink()).map(drop))
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.head += &format!("{name}: {value}\r\n");
        self
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }
}
