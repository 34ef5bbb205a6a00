//! What one client and the app will do. It follows from the seed alone, so each side works it out.

use std::fmt;
use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

/// Sizes at which the gateway changes its ways: its reading ahead, hyper's first buffer, gathered writes,
/// small bodies, splicing, hyper's largest buffer, and the pipe.
const THRESHOLDS: [usize; 7] = [
    4 << 10,
    8 << 10,
    16 << 10,
    64 << 10,
    128 << 10,
    256 << 10,
    512 << 10,
];
/// More than the kernel keeps for one connection.
const HUGE: usize = 6 << 20;
const OFFSETS: usize = 1 << 16;

/// Each body is a stretch of this. A prime period keeps a piece that is lost or repeated from fitting.
static CONTENT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut period = vec![0; 100_003];
    Rng::with_seed(0).fill(&mut period);
    period.repeat((HUGE + OFFSETS).div_ceil(period.len()))
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Length,
    Chunks(usize),
    /// For answers only.
    UntilClose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timing {
    AfterBody,
    BeforeBody,
    /// The app answers 413 and closes, with the body unread.
    Refusal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Open,
    HalfClose,
    /// The last request says `Connection: close`.
    Announced,
    /// The app refuses the last request, which may end the client's connection too.
    Refused,
}

#[derive(Clone, Debug)]
pub(super) struct Exchange {
    pub(super) seed: u64,
    pub(super) number: usize,
    pub(super) method: &'static str,
    pub(super) target: &'static str,
    padding: usize,
    request_size: usize,
    request_framing: Framing,
    pub(super) timing: Timing,
    answer_size: usize,
    pub(super) answer_framing: Framing,
    pub(super) app_closes: bool,
    /// Within the answer, and before a body that is read late.
    pub(super) app_pause: Duration,
    pub(super) client_pause: Duration,
    offset: usize,
}

pub(super) struct Plan {
    pub(super) exchanges: Vec<Exchange>,
    pub(super) ending: Ending,
    /// Other connections are idle meanwhile, so that this one is parked whenever it can be.
    pub(super) is_crowded: bool,
    /// All the requests, and the places in them at which the client pauses.
    pub(super) bytes: Vec<u8>,
    pub(super) cuts: Vec<Cut>,
}

#[derive(Debug)]
pub(super) struct Cut {
    pub(super) at: usize,
    /// The client goes on once so many answers have begun, and the pause is over.
    pub(super) awaited: usize,
    pub(super) pause: Duration,
}

fn pick<T: Copy>(dice: &mut Rng, choices: &[T]) -> T {
    choices[dice.usize(..choices.len())]
}

fn size(dice: &mut Rng) -> usize {
    let threshold = pick(dice, &THRESHOLDS);
    match dice.usize(..10) {
        0 => dice.usize(..100),
        1 | 2 => HUGE,
        // Some thresholds count the head too.
        3 | 4 => threshold - dice.usize(..300),
        5 => dice.usize(128 << 10..2 << 20),
        _ => threshold + dice.usize(..3) - 1,
    }
}

fn framing(dice: &mut Rng) -> Framing {
    let chunk = pick(dice, &THRESHOLDS) + dice.usize(..3) - 1;
    pick(
        dice,
        &[Framing::Length, Framing::Length, Framing::Chunks(chunk)],
    )
}

fn pause(dice: &mut Rng) -> Duration {
    Duration::from_millis(pick(dice, &[0, 0, 1, 10, 40]))
}

fn ending(seed: u64) -> Ending {
    [
        Ending::Open,
        Ending::HalfClose,
        Ending::Open,
        Ending::Announced,
        Ending::Refused,
    ][seed as usize % 5]
}

fn count(seed: u64) -> usize {
    1 + seed as usize % 7
}

/// The header that says how a body ends, and the body as it goes on the wire.
pub(super) fn frame(body: &[u8], framing: Framing) -> (String, Vec<u8>) {
    match framing {
        Framing::Length => (format!("Content-Length: {}\r\n", body.len()), body.to_vec()),
        Framing::UntilClose => (String::new(), body.to_vec()),
        Framing::Chunks(size) => {
            let mut bytes = Vec::new();
            for chunk in body.chunks(size).chain([&[][..]]) {
                bytes.extend_from_slice(
                    &[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat(),
                );
            }
            ("Transfer-Encoding: chunked\r\n".to_owned(), bytes)
        }
    }
}

impl Exchange {
    pub(super) fn new(seed: u64, number: usize) -> Self {
        let dice = &mut Rng::with_seed(seed << 8 | number as u64);
        let is_refused = ending(seed) == Ending::Refused && number + 1 == count(seed);
        let method = if is_refused {
            "POST"
        } else {
            pick(dice, &["GET", "GET", "GET", "HEAD", "POST", "POST", "POST"])
        };
        let has_body = method == "POST";
        let timing = if is_refused {
            Timing::Refusal
        } else {
            pick(dice, &[Timing::AfterBody, Timing::BeforeBody])
        };
        // Only short requests fit into one read with those behind them.
        let is_short = seed.is_multiple_of(3);
        let padding = if is_short {
            0
        } else {
            pick(dice, &[0, 0, 0, 3_950, 8_050, 16_200])
        };
        let request_size = match (has_body, timing) {
            (false, _) => 0,
            (true, _) if is_short => dice.usize(..100),
            // An answer is early for the gateway only if the kernel cannot take the whole body.
            (true, Timing::BeforeBody) if dice.usize(..3) == 0 => HUGE,
            (true, _) => size(dice),
        };
        let app_closes = is_refused || dice.usize(..5) == 0;
        Self {
            seed,
            number,
            method,
            // The body of an allowed request is read whole, and then sent in one piece.
            target: if has_body {
                pick(dice, &["/public", "/allowed"])
            } else {
                "/public"
            },
            padding: padding + dice.usize(1..200),
            request_size,
            request_framing: framing(dice),
            timing,
            // An app that closes with bytes unread loses whatever it has yet to send.
            answer_size: if is_refused {
                dice.usize(..100)
            } else {
                size(dice)
            },
            answer_framing: if app_closes && dice.bool() {
                Framing::UntilClose
            } else {
                framing(dice)
            },
            app_closes,
            app_pause: pause(dice),
            client_pause: pause(dice),
            offset: dice.usize(1..OFFSETS),
        }
    }

    pub(super) fn name(&self) -> String {
        format!("{}/{}", self.seed, self.number)
    }

    pub(super) fn request_body(&self) -> &'static [u8] {
        &CONTENT[self.offset..][..self.request_size]
    }

    pub(super) fn answer_body(&self) -> &'static [u8] {
        &CONTENT[self.offset - 1..][..self.answer_size]
    }

    fn request(&self) -> (String, Vec<u8>) {
        let mut head = format!(
            "{} {} HTTP/1.1\r\nHost: app.test\r\n",
            self.method, self.target
        );
        head += &format!(
            "X-Remote-User: u{}\r\nX-Case: {}\r\n",
            self.seed,
            self.name()
        );
        head += &format!("X-Padding: {}\r\n", "p".repeat(self.padding));
        if ending(self.seed) == Ending::Announced && self.number + 1 == count(self.seed) {
            head += "Connection: close\r\n";
        }
        if self.method != "POST" {
            return (head + "\r\n", Vec::new());
        }
        let (framing, body) = frame(self.request_body(), self.request_framing);
        (
            format!("{head}Content-Type: application/octet-stream\r\n{framing}\r\n"),
            body,
        )
    }
}

impl Plan {
    pub(super) fn new(seed: u64) -> Self {
        let dice = &mut Rng::with_seed(!seed);
        let exchanges: Vec<_> = (0..count(seed))
            .map(|number| Exchange::new(seed, number))
            .collect();
        let (mut bytes, mut cuts) = (Vec::new(), Vec::new());
        for exchange in &exchanges {
            let (head, body) = exchange.request();
            for part in [head.as_bytes(), &body] {
                if dice.usize(..3) == 0 {
                    let within = dice.usize(..=part.len());
                    let at = bytes.len() + pick(dice, &[within, part.len()]);
                    let awaited = pick(dice, &[0, exchange.number, exchange.number]);
                    cuts.push(Cut {
                        at,
                        awaited,
                        pause: pause(dice),
                    });
                }
                bytes.extend_from_slice(part);
            }
        }
        Self {
            exchanges,
            ending: ending(seed),
            is_crowded: dice.usize(..6) == 0,
            bytes,
            cuts,
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        for exchange in &self.exchanges {
            writeln!(to, "  {exchange:?}")?;
        }
        writeln!(
            to,
            "  {:?}, crowded: {}, cuts: {:?}",
            self.ending, self.is_crowded, self.cuts
        )
    }
}
