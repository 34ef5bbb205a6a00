//! Early error responses, and closing an HTTP/1 connection so that the client still gets its last
//! response.

use std::future::poll_fn;
use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::proxy::socket::Socket;

const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 1 << 20;
/// How much of a body that the app did not want is still read, and for how long.
const DISCARD_BYTES: u64 = 64 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(10);

/// Reads on until the client stops sending. Closing with bytes unread would reset the connection,
/// and many clients look at a response only once they have written their whole request.
pub(super) async fn linger(socket: &Socket) {
    let mut rest = socket.clone().take(DISCARD_BYTES);
    let mut buffer = Vec::with_capacity(16 << 10);
    let discarding = async {
        while let Ok(Ok(1..)) = timeout(LINGER, rest.read_buf(&mut buffer)).await {
            buffer.clear();
        }
    };
    let _ = timeout(DISCARD_TIME, discarding).await;
}

pub(super) async fn large_head(socket: &Socket) {
    // hyper has just written a 431 that does not name the limit, so replace it if it is still
    // unsent.
    if socket.discard_last_write() {
        let detail =
            "the request's head is larger than the limit (--max-header-bytes, --max-header-lines)";
        send_problem(
            socket,
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "head-too-large",
            detail,
        )
        .await;
    }
}

pub(super) async fn slow_head(socket: &Socket) {
    let detail = "the request's head did not arrive in time (--header-timeout)";
    send_problem(socket, StatusCode::REQUEST_TIMEOUT, "slow-head", detail).await;
}

async fn send_problem(socket: &Socket, status: StatusCode, code: &str, detail: &str) {
    let problem = serde_json::json!({
        "type": format!("urn:stepgate:problem:{code}"),
        "title": status.canonical_reason(),
        "status": status.as_u16(),
        "code": code,
        "detail": detail,
    })
    .to_string();
    let length = problem.len();
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: application/problem+json\r\nContent-Length: {length}\r\n\
         Connection: close\r\n\r\n{problem}"
    );
    let sending = async {
        socket.clone().write_all(response.as_bytes()).await?;
        poll_fn(|cx| socket.poll_close(cx)).await?;
        // Closing with bytes unread would reset the connection before the response is seen.
        tokio::io::copy(
            &mut socket.clone().take(LINGER_BYTES),
            &mut tokio::io::sink(),
        )
        .await
    };
    let _ = timeout(LINGER, sending).await;
}
