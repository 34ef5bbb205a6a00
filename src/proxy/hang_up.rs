//! Detects that an HTTP/1 client has disconnected while it waits for a response.
//!
//! One that has closed its connection looks just like one that has closed only its sending side,
//! until a write to it fails. So both are served for as long as there is something to write.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::socket::Socket;

pub(super) struct HangUp {
    timeout: Duration,
    /// Runs from the client's close, or from the last write after it.
    timer: Option<Pin<Box<Sleep>>>,
    writes: u64,
}

impl HangUp {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            timer: None,
            writes: 0,
        }
    }

    pub(super) fn has_left(&mut self, client: &Socket, cx: &mut Context<'_>) -> bool {
        match client.poll_peek(cx) {
            Poll::Ready(Err(_)) => true,
            Poll::Ready(Ok(bytes)) if bytes.is_empty() => self.has_timed_out(client, cx),
            _ => false,
        }
    }

    #[cold]
    fn has_timed_out(&mut self, client: &Socket, cx: &mut Context<'_>) -> bool {
        if self.timeout.is_zero() {
            return true;
        }
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(self.timeout)));
        // A client that is slow to read is a matter for `--send-timeout`.
        if client.writes() != self.writes || !client.is_flushed() {
            self.writes = client.writes();
            timer.as_mut().reset(Instant::now() + self.timeout);
        }
        timer.as_mut().poll(cx).is_ready()
    }
}
