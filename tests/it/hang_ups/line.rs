//! One request on a connection of its own, and the ways to leave it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use super::Trial;
use super::site::Site;
use crate::framing::frames::Frames;
use crate::support::Message;

const STREAM: u32 = 1;
/// RFC 9113, section 7.
const CANCEL: u32 = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Http1,
    /// The client closes the connection.
    Http2Closing,
    /// The client resets the stream, and keeps the connection.
    Http2Resetting,
}

pub(super) struct Line {
    socket: TcpStream,
    frames: Option<Frames>,
    request: Vec<u8>,
    /// The frame that resets the stream, if that is how the client leaves.
    reset: Option<Vec<u8>>,
    /// The length of the frame that has the body's last byte.
    last_frame: Option<usize>,
}

impl Line {
    pub(super) fn open(site: &Site, trial: &Trial) -> Self {
        let request = trial.client.bytes(&trial.request);
        if trial.protocol != Protocol::Http1 {
            return Self::http2(site, &Message::read(&mut &request[..]), trial.protocol);
        }
        Self {
            socket: trial.client.connect().unwrap().into_inner(),
            frames: None,
            request,
            reset: None,
            last_frame: None,
        }
    }

    fn http2(site: &Site, message: &Message, protocol: Protocol) -> Self {
        let lines = message
            .head
            .lines()
            .filter_map(|line| line.split_once(": "));
        let lines: Vec<_> = lines
            .map(|(name, value)| (name.to_ascii_lowercase(), value))
            .filter(|(name, _)| name != "host")
            .collect();
        let mut fields = vec![
            (":method", message.method.as_str()),
            (":scheme", "http"),
            (":authority", message.header("host").unwrap()),
            (":path", message.target.as_str()),
        ];
        fields.extend(lines.iter().map(|(name, value)| (name.as_str(), *value)));

        let mut frames = Frames::open(&site.gateway);
        let mut encode = |write: &dyn Fn(&mut Frames)| {
            frames.cork();
            write(&mut frames);
            frames.take_corked()
        };
        let mut request =
            encode(&|frames| frames.headers(STREAM, &fields, message.body.is_empty()));
        let mut last_frame = None;
        if let Some((last, start)) = message.body.split_last() {
            request.extend(encode(&|frames| frames.data(STREAM, start, false)));
            let frame = encode(&|frames| frames.data(STREAM, &[*last], true));
            last_frame = Some(frame.len());
            request.extend(frame);
        }
        let reset = (protocol == Protocol::Http2Resetting)
            .then(|| encode(&|frames| frames.reset(STREAM, CANCEL)));
        Self {
            socket: frames.socket().try_clone().unwrap(),
            frames: Some(frames),
            request,
            reset,
            last_frame,
        }
    }

    pub(super) fn send(&mut self) {
        self.socket.write_all(&self.request).unwrap();
    }

    /// Ends when the answer begins, or when a [`Self::leaver`] is called.
    pub(super) fn wait(&mut self) {
        match &mut self.frames {
            Some(frames) => frames.wait_for_headers(),
            None => drop(self.socket.read(&mut [0])),
        }
    }

    /// Hangs up from another thread.
    pub(super) fn leaver(&self) -> Box<dyn FnOnce() + Send> {
        let (mut socket, reset) = (self.socket.try_clone().unwrap(), self.reset.clone());
        Box::new(move || {
            let _ = match reset {
                // The gateway cannot tell that reading has been shut.
                Some(reset) => socket
                    .write_all(&reset)
                    .and_then(|()| socket.shutdown(Shutdown::Read)),
                None => socket.shutdown(Shutdown::Both),
            };
        })
    }

    /// Makes the close a TCP reset.
    pub(super) fn close_by_reset(&self) {
        socket2::SockRef::from(&self.socket)
            .set_linger(Some(Duration::ZERO))
            .unwrap();
    }

    pub(super) fn leave(mut self) -> Option<Self> {
        if let Some(reset) = &self.reset {
            self.socket.write_all(reset).unwrap();
        }
        self.keep_if_open()
    }

    pub(super) fn keep_if_open(self) -> Option<Self> {
        self.reset.is_some().then_some(self)
    }

    pub(super) fn leave_before_the_last_byte(mut self) -> Option<Self> {
        let unsent = self.last_frame.unwrap_or(1);
        self.request.truncate(self.request.len() - unsent);
        self.send();
        // Without a body the cut is within a frame, where no reset can follow.
        self.last_frame?;
        self.leave()
    }
}
