//! An HTTP/2 client that sends just the frames that it is given, without TLS.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::support::{Gateway, PATIENCE};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const INITIAL_WINDOW_SIZE: [u8; 2] = [0, 4];
const DEFAULT_WINDOW: usize = 65_535;
const MAX_FRAME: usize = 16 << 10;
/// `:status: 200` in HPACK's static table.
const OK: u8 = 0x88;

pub(crate) type Field<'a> = (&'a str, &'a str);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// With status 200, or with another. Each holds the body.
    Passed(String),
    Refused(String),
    /// The stream, or the connection, was ended with this error code.
    Reset(u32),
    GoneAway(u32),
}

pub(crate) struct Frames {
    socket: BufReader<TcpStream>,
    /// What each stream may still send, and as stream 0 the connection.
    windows: HashMap<u32, usize>,
    initial_window: usize,
    corked: Option<Vec<u8>>,
}

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: Vec<u8>,
}

/// The fields of a form that `ann` sends.
pub(crate) fn request<'a>(method: &'a str, path: &'a str, more: &[Field<'a>]) -> Vec<Field<'a>> {
    let own = [
        (":method", method),
        (":scheme", "http"),
        (":authority", "app.test"),
        (":path", path),
    ];
    [
        &own[..],
        &[
            ("x-remote-user", "ann"),
            ("content-type", "application/x-www-form-urlencoded"),
        ],
        more,
    ]
    .concat()
}

impl Frames {
    pub(crate) fn open(gateway: &Gateway) -> Self {
        let socket = gateway.client().connect().unwrap();
        let windows = HashMap::from([(0, DEFAULT_WINDOW)]);
        let mut frames = Self {
            socket,
            windows,
            initial_window: DEFAULT_WINDOW,
            corked: None,
        };
        frames
            .socket
            .get_mut()
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            .unwrap();
        frames.send(SETTINGS, 0, 0, &[]);
        let settings = frames.read().unwrap();
        assert_eq!(settings.kind, SETTINGS);
        if let Some(setting) = settings
            .payload
            .chunks(6)
            .find(|setting| setting.starts_with(&INITIAL_WINDOW_SIZE))
        {
            frames.initial_window = number(&setting[2..]) as usize;
        }
        frames.send(SETTINGS, 1, 0, &[]);
        frames
    }

    /// One request on a connection of its own.
    pub(crate) fn exchange(gateway: &Gateway, fields: &[Field<'_>], body: &[&str]) -> Ending {
        let mut frames = Self::open(gateway);
        frames.headers(1, fields, body.is_empty());
        (1..)
            .zip(body)
            .for_each(|(count, piece)| frames.data(1, piece.as_bytes(), count == body.len()));
        frames.ending(1)
    }

    /// Each field is a literal that is neither indexed nor compressed.
    pub(crate) fn headers(&mut self, stream: u32, fields: &[Field<'_>], is_last: bool) {
        let block: Vec<_> = fields
            .iter()
            .flat_map(|(name, value)| [vec![0], literal(name), literal(value)].concat())
            .collect();
        let count = block.len().div_ceil(MAX_FRAME);
        for (number, piece) in (1..).zip(block.chunks(MAX_FRAME)) {
            let (kind, flags) = if number == 1 {
                (HEADERS, u8::from(is_last))
            } else {
                (CONTINUATION, 0)
            };
            self.send(
                kind,
                flags | if number == count { END_HEADERS } else { 0 },
                stream,
                piece,
            );
        }
    }

    pub(crate) fn data(&mut self, stream: u32, bytes: &[u8], is_last: bool) {
        self.send(DATA, u8::from(is_last), stream, bytes);
    }

    /// Sends as fast as flow control allows, and stops early if the stream is answered.
    pub(crate) fn upload(&mut self, stream: u32, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let sent = self.send_what_fits(stream, bytes);
            bytes = &bytes[sent..];
            if sent == 0
                && self
                    .read()
                    .ok()
                    .is_none_or(|frame| frame.stream == stream && frame.kind != WINDOW_UPDATE)
            {
                return;
            }
        }
    }

    /// Sends for as long as the gateway makes room.
    pub(crate) fn upload_until_blocked(&mut self, stream: u32) {
        loop {
            while self.send_what_fits(stream, &[b'x'; MAX_FRAME]) > 0 {}
            self.socket
                .get_ref()
                .set_read_timeout(Some(Duration::from_millis(300)))
                .unwrap();
            let is_silent = self.socket.fill_buf().is_err();
            self.socket
                .get_ref()
                .set_read_timeout(Some(PATIENCE))
                .unwrap();
            if is_silent {
                return;
            }
            self.read().unwrap();
        }
    }

    fn send_what_fits(&mut self, stream: u32, bytes: &[u8]) -> usize {
        let count = bytes
            .len()
            .min(MAX_FRAME)
            .min(*self.window(0))
            .min(*self.window(stream));
        if count > 0 {
            *self.window(0) -= count;
            *self.window(stream) -= count;
            self.data(stream, &bytes[..count], false);
        }
        count
    }

    fn window(&mut self, stream: u32) -> &mut usize {
        self.windows.entry(stream).or_insert(self.initial_window)
    }

    pub(crate) fn reset(&mut self, stream: u32, code: u32) {
        self.send(RESET, 0, stream, &code.to_be_bytes());
    }

    /// Reads until this stream or the connection ends.
    #[track_caller]
    pub(crate) fn ending(&mut self, wanted: u32) -> Ending {
        let (mut is_ok, mut body) = (false, String::new());
        loop {
            let Frame {
                kind,
                flags,
                stream,
                payload,
            } = self.read().unwrap();
            match kind {
                GO_AWAY => return Ending::GoneAway(number(&payload[4..])),
                _ if stream != wanted => continue,
                RESET => return Ending::Reset(number(&payload)),
                HEADERS => is_ok = payload[0] == OK,
                DATA => body += &String::from_utf8_lossy(&payload),
                _ => continue,
            }
            if flags & END_STREAM != 0 {
                return if is_ok {
                    Ending::Passed(body)
                } else {
                    Ending::Refused(body)
                };
            }
        }
    }

    /// Keeps frames back until the next read, so that they reach the gateway together.
    pub(crate) fn cork(&mut self) {
        self.corked = Some(Vec::new());
    }

    /// The frames that were kept back, for the caller to send.
    pub(crate) fn take_corked(&mut self) -> Vec<u8> {
        self.corked.take().unwrap_or_default()
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.socket.get_ref()
    }

    /// Reads until an answer begins or the connection ends.
    pub(crate) fn wait_for_headers(&mut self) {
        while self.read().is_ok_and(|frame| frame.kind != HEADERS) {}
    }

    /// A failed write means that the gateway has closed, which the next read shows.
    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let frame = [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat();
        match &mut self.corked {
            Some(corked) => corked.extend(frame),
            None => drop(self.socket.get_mut().write_all(&frame)),
        }
    }

    fn read(&mut self) -> io::Result<Frame> {
        let _ = self
            .socket
            .get_mut()
            .write_all(&self.corked.take().unwrap_or_default());
        let mut head = [0; 9];
        self.socket.read_exact(&mut head)?;
        let mut payload = vec![0; number(&head) as usize >> 8];
        self.socket.read_exact(&mut payload)?;
        let frame = Frame {
            kind: head[3],
            flags: head[4],
            stream: number(&head[5..]),
            payload,
        };
        if frame.kind == WINDOW_UPDATE {
            *self.window(frame.stream) += number(&frame.payload) as usize;
        }
        Ok(frame)
    }
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(bytes[..4].try_into().unwrap())
}

/// RFC 7541, sections 5.1 and 5.2.
fn literal(text: &str) -> Vec<u8> {
    let mut bytes = vec![text.len().min(127) as u8];
    let mut rest = text.len().checked_sub(127);
    while let Some(left) = rest {
        rest = Some(left >> 7).filter(|more| *more > 0);
        bytes.push(left as u8 & 127 | if rest.is_some() { 128 } else { 0 });
    }
    [&bytes, text.as_bytes()].concat()
}
