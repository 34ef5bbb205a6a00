//! An app that checks every byte it is sent against the one form that no parser can misread.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;
use regex::Regex;

use crate::support::Message;

const HEAD: &str = r"^[A-Z]+ (/[!-~]*|\*) HTTP/1\.1\r\n([-!#$%&'*+.^_`|~0-9A-Za-z]+: ?([^\x00-\x20\x7f]([^\x00-\x08\x0a-\x1f\x7f]*[^\x00-\x20\x7f])?)?\r\n)+\r\n$";

pub(super) struct StrictApp {
    address: SocketAddr,
    /// Whole requests, and what was wrong with any others.
    seen: Arc<Mutex<Vec<io::Result<Message>>>>,
}

impl StrictApp {
    /// It answers each request with its target, and never closes a connection first.
    pub(super) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let app = Self {
            address: listener.local_addr().unwrap(),
            seen: Arc::default(),
        };
        let (seen, head) = (Arc::downgrade(&app.seen), Regex::new(HEAD).unwrap());
        thread::spawn(move || {
            for (stream, seen) in listener
                .incoming()
                .flatten()
                .map_while(|it| Some((it, seen.upgrade()?)))
            {
                let head = head.clone();
                thread::spawn(move || serve(stream, &head, &seen));
            }
        });
        app
    }

    pub(super) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The whole requests since the last call. Fails if anything came that was not plainly framed.
    #[track_caller]
    pub(super) fn take(&self) -> Vec<Message> {
        std::mem::take(&mut *self.seen.lock())
            .into_iter()
            .collect::<Result<_, _>>()
            .unwrap()
    }

    /// The same, each as its method, target and body.
    #[track_caller]
    pub(super) fn take_lines(&self) -> Vec<String> {
        self.take()
            .iter()
            .map(|seen| format!("{} {} {}", seen.method, seen.target, seen.text()))
            .collect()
    }
}

fn serve(
    stream: TcpStream,
    head: &Regex,
    seen: &Mutex<Vec<io::Result<Message>>>,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let request = match read(&mut stream, head) {
            // A request that is cut short and followed by nothing is one that no app acts on.
            Err(error) if error.kind() != io::ErrorKind::Other => return Ok(()),
            request => request,
        };
        let target = request.as_ref().map(|request| request.target.clone()).ok();
        seen.lock().push(request);
        let Some(target) = target else { return Ok(()) };
        let answer = format!(
            "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{target}",
            target.len()
        );
        stream.get_mut().write_all(answer.as_bytes())?;
    }
}

fn read(from: &mut impl BufRead, head: &Regex) -> io::Result<Message> {
    let mut request = Message::read_head(from)?;
    let odd = io::Error::other(format!("the app was sent {:?}", request.head));
    if !head.is_match(&request.head) || request.headers("host") != ["app.test"] {
        return Err(odd);
    }
    request.body = match (
        &request.headers("content-length")[..],
        &request.headers("transfer-encoding")[..],
    ) {
        ([], []) => Vec::new(),
        ([length], []) => exactly(
            from,
            length
                .parse()
                .ok()
                .filter(|n: &usize| n.to_string() == *length)
                .ok_or(odd)?,
        )?,
        ([], ["chunked"]) => chunks(from)?,
        _ => return Err(odd),
    };
    Ok(request)
}

/// Chunks with no extension, padding or trailer.
fn chunks(from: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let mut line = String::new();
        from.read_line(&mut line)?;
        let digits = line
            .strip_suffix('\n')
            .ok_or(io::ErrorKind::UnexpectedEof)?
            .trim();
        let size = usize::from_str_radix(digits, 16).map_err(io::Error::other)?;
        body.extend(exactly(from, size)?);
        if !line.eq_ignore_ascii_case(&format!("{size:x}\r\n")) || exactly(from, 2)? != b"\r\n" {
            return Err(io::Error::other(format!(
                "the app was sent an odd chunk, of size {line:?}"
            )));
        }
        if size == 0 {
            return Ok(body);
        }
    }
}

fn exactly(from: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    from.read_exact(&mut bytes).map(|()| bytes)
}
