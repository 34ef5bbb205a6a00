//! Answers a plain HTTP client for whom there is no room.

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::timeout;

/// How long a client's request is waited for.
const TIMEOUT: Duration = Duration::from_millis(100);
/// Each wait takes a file. Past this many, a client is answered at once.
const MAX_WAITING: usize = 16;

thread_local!(static WAITING: Cell<usize> = const { Cell::new(0) });

#[derive(Clone, Copy)]
pub(super) enum Shortage {
    Connections,
    Files,
}

pub(super) fn reject(stream: TcpStream, shortage: Shortage) {
    if WAITING.get() >= MAX_WAITING {
        return answer(stream, shortage);
    }
    WAITING.set(WAITING.get() + 1);
    spawn_local(async move {
        if let Some(stream) = await_request(stream).await {
            answer(stream, shortage);
        }
        WAITING.set(WAITING.get() - 1);
    });
}

async fn await_request(stream: TcpStream) -> Option<TcpStream> {
    let stream = tokio::net::TcpStream::from_std(stream).ok()?;
    let _ = timeout(TIMEOUT, stream.readable()).await;
    stream.into_std().ok()
}

/// The stream does not block, and a new socket has room for the whole response.
fn answer(mut stream: TcpStream, shortage: Shortage) {
    let text = match shortage {
        Shortage::Connections => "too many connections (--max-connections); try again shortly\n",
        Shortage::Files => "too many open files (ulimit -n); try again shortly\n",
    };
    let length = text.len();
    let answer = format!(
        "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\n\
         Proxy-Status: stepgate; error=connection_limit_reached\r\n\
         Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {length}\r\n\r\n{text}"
    );
    // Closing with the request unread would reset the connection before the response is seen.
    let _ = stream.read(&mut [0; 16 << 10]);
    let _ = stream.write_all(answer.as_bytes());
}
