//! The bytes of a request, and a blocking client for setting things up.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

pub(crate) const AGENT: &str =
    "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
/// Enough for the ledger to commit many writes at once.
const AT_ONCE: usize = 64;

/// `line` is a method and a path, and each of `headers` ends its line. A body is JSON or a form.
pub(crate) fn request(line: &str, headers: &str, body: &str) -> String {
    let media = if body.starts_with('{') {
        "application/json"
    } else {
        "application/x-www-form-urlencoded"
    };
    let framing = match body.len() {
        0 => String::new(),
        length => format!("Content-Type: {media}\r\nContent-Length: {length}\r\n"),
    };
    format!(
        "{line} HTTP/1.1\r\nHost: 127.0.0.1\r\nUser-Agent: {AGENT}\r\nAccept: */*\r\n{headers}{framing}\r\n{body}"
    )
}

pub(crate) struct Connection(BufReader<TcpStream>);

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: String,
}

impl Connection {
    pub(crate) fn open(port: u16) -> io::Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self(BufReader::with_capacity(1024, socket)))
    }

    /// Everything that is asked here answers with a length.
    pub(crate) fn ask(&mut self, request: &str) -> io::Result<Answer> {
        self.0.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let mut answer = Answer {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head,
            body: String::new(),
        };
        let length = answer
            .headers("content-length")
            .next()
            .expect("a length")
            .parse()
            .unwrap();
        (&mut self.0)
            .take(length)
            .read_to_string(&mut answer.body)?;
        Ok(answer)
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, request: &str, status: u16) -> Answer {
        let answer = self.ask(request).unwrap();
        assert_eq!(answer.status, status, "{request}\n{answer:?}");
        answer
    }

    pub(crate) fn is_open(&self) -> bool {
        let socket = self.0.get_ref();
        socket.set_nonblocking(true).unwrap();
        socket
            .peek(&mut [0])
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

impl Answer {
    pub(crate) fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let lines = self.head.lines().filter_map(|line| line.split_once(": "));
        lines
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    /// Those that it sets, as a `Cookie` header has them.
    pub(crate) fn cookies(&self) -> String {
        self.headers("set-cookie")
            .filter_map(|line| line.split(';').next())
            .collect::<Vec<_>>()
            .join("; ")
    }
}

/// Does `work` for each number below `count`, on many connections, and gives the results in order.
pub(crate) fn each<T: Send>(
    port: u16,
    count: usize,
    work: impl Fn(&mut Connection, usize) -> T + Sync,
) -> Vec<T> {
    let (share, work) = (count.div_ceil(AT_ONCE), &work);
    std::thread::scope(|scope| {
        let start = |first: usize| {
            scope.spawn(move || {
                let mut connection = Connection::open(port).unwrap();
                (first..count.min(first + share))
                    .map(|number| work(&mut connection, number))
                    .collect::<Vec<_>>()
            })
        };
        let threads: Vec<_> = (0..count).step_by(share).map(start).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    })
}
