//! Moves a long response from the app's socket to the client's within the kernel.
//!
//! This applies to a response with a declared length, to a request with no body, with plain TCP on
//! both sides. hyper reads and writes the head. Its state for both connections is then dropped, as
//! for a parked connection, and rebuilt once exactly that many bytes have passed.

mod pipe;

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, Interest};
use tokio::time::timeout;

use self::pipe::Pipe;
use super::hang_up::HangUp;
use super::relay::{Relay, RemainingBody};
use super::socket::Socket;
use super::watchdog::InFlight;

/// Below this length, setting up the pipe and rebuilding the parsers costs more than copying.
pub(super) const MIN_LENGTH: u64 = 128 << 10;

pub(super) struct Splice {
    rest: RemainingBody,
    pipe: Pipe,
}

impl Splice {
    /// Takes over the rest of a large response, if a pipe is available.
    pub(super) fn of(relay: &mut Relay) -> Option<Box<Self>> {
        let pipe = Pipe::new()?;
        Some(Box::new(Self {
            rest: relay.take_remaining()?,
            pipe,
        }))
    }

    pub(super) fn length(&self) -> u64 {
        self.rest.start.len() as u64 + self.rest.left
    }

    /// After an error the response is incomplete, and the client's connection has to be closed.
    pub(super) async fn run(
        self: Box<Self>,
        mut client: Socket,
        mut in_flight: InFlight,
        half_close_timeout: Duration,
    ) -> io::Result<()> {
        let Self { mut rest, pipe } = *self;
        in_flight.set_unread(true);
        client.write_all(&std::mem::take(&mut rest.start)).await?;
        poll_fn(|cx| client.poll_send_and_free(cx)).await?;
        while rest.left > 0 {
            in_flight.set_unread(false);
            let mut hang_up = HangUp::new(half_close_timeout);
            // The pipe is empty here, so a call that would block is waiting for the socket.
            let fill = poll_fn(|cx| {
                match rest
                    .app
                    .poll_raw(cx, Interest::READABLE, |app| pipe.fill(app, rest.left))
                {
                    Poll::Pending if hang_up.has_left(&client, cx) => {
                        Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()))
                    }
                    polled => polled,
                }
            });
            let mut piped = timeout(rest.idle_timeout, fill).await??;
            rest.left -= piped as u64;
            while piped > 0 {
                in_flight.set_unread(true);
                piped -= poll_fn(|cx| {
                    client.poll_raw(cx, Interest::WRITABLE, |to| pipe.drain(to, piped))
                })
                .await?;
            }
        }
        rest.give_back().await;
        Ok(())
    }
}
