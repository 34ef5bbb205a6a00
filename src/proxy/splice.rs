//! Moves a long answer from the app's socket to the client's within the kernel.
//!
//! It takes an answer of a declared length, to a request with no body, with plain TCP on both
//! sides. hyper reads and writes the head. Both of its ends are then put away, as for an idle
//! connection, and made anew once exactly that many bytes have passed.

mod pipe;

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, Interest};
use tokio::time::timeout;

use self::pipe::Pipe;
use super::hang_up::HangUp;
use super::relay::{Relay, Rest};
use super::socket::Socket;
use super::watchdog::InFlight;

/// For less, the pipe and the new parsers cost more than copying does.
pub(super) const LEAST: u64 = 128 << 10;

pub(super) struct Bulk {
    rest: Rest,
    pipe: Pipe,
}

impl Bulk {
    /// Takes over what is left of a bulky answer, if a pipe can be had.
    pub(super) fn of(relay: &mut Relay) -> Option<Box<Self>> {
        let pipe = Pipe::new()?;
        Some(Box::new(Self {
            rest: relay.take_rest()?,
            pipe,
        }))
    }

    pub(super) fn length(&self) -> u64 {
        self.rest.start.len() as u64 + self.rest.left
    }

    /// After an error the answer is incomplete, and the client's connection has to be closed.
    pub(super) async fn run(
        self: Box<Self>,
        mut client: Socket,
        mut in_flight: InFlight,
        half_close_timeout: Duration,
    ) -> io::Result<()> {
        let Self { mut rest, pipe } = *self;
        in_flight.set_unread(true);
        client.write_all(&std::mem::take(&mut rest.start)).await?;
        poll_fn(|cx| client.poll_rest(cx)).await?;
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
