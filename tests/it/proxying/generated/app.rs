//! An app that plays its part in each exchange, and notes what it was sent.

use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::plan::{Exchange, Plan, Timing, frame};
use crate::support::{Message, Mock, PATIENCE};

pub(super) struct App {
    mock: Mock,
    notes: Arc<Mutex<Notes>>,
}

#[derive(Default)]
struct Notes {
    /// In the order in which their heads came.
    requests: Vec<Seen>,
    /// Heads that no client sent.
    strays: Vec<String>,
}

#[derive(Clone, Copy)]
struct Seen {
    seed: u64,
    number: usize,
    body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Body {
    Coming,
    Whole,
    Refused,
    CutShort,
    Changed,
}

impl App {
    pub(super) fn start() -> Self {
        let notes = Arc::new(Mutex::default());
        let own = Arc::clone(&notes);
        Self {
            mock: Mock::raw(move |stream| serve(stream, &own)),
            notes,
        }
    }

    pub(super) fn url(&self) -> String {
        self.mock.url()
    }

    pub(super) fn strays(&self) -> Vec<String> {
        self.notes.lock().strays.clone()
    }

    /// Whether the app got just this plan's requests, in order and whole.
    pub(super) fn check(&self, plan: &Plan) -> io::Result<()> {
        let seen = || -> Vec<_> {
            let notes = self.notes.lock();
            let own = notes
                .requests
                .iter()
                .filter(|seen| seen.seed == plan.exchanges[0].seed);
            own.map(|seen| (seen.number, seen.body)).collect()
        };
        let deadline = Instant::now() + PATIENCE;
        while seen().iter().any(|(_, body)| *body == Body::Coming) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let body = |exchange: &Exchange| {
            if exchange.timing == Timing::Refusal {
                Body::Refused
            } else {
                Body::Whole
            }
        };
        let expected: Vec<_> = plan
            .exchanges
            .iter()
            .map(|exchange| (exchange.number, body(exchange)))
            .collect();
        if seen() != expected {
            return Err(io::Error::other(format!("the app got {:?}", seen())));
        }
        Ok(())
    }
}

fn serve(stream: &mut BufReader<TcpStream>, notes: &Mutex<Notes>) -> io::Result<()> {
    loop {
        let mut request = Message::read_head(stream)?;
        let Some(exchange) = recognise(&request) else {
            notes.lock().strays.push(request.head);
            return Ok(());
        };
        let place = {
            let requests = &mut notes.lock().requests;
            requests.push(Seen {
                seed: exchange.seed,
                number: exchange.number,
                body: Body::Coming,
            });
            requests.len() - 1
        };
        if exchange.timing != Timing::AfterBody {
            answer(&exchange, stream.get_mut())?;
            thread::sleep(exchange.app_pause);
        }
        let body = match exchange.timing {
            Timing::Refusal => Body::Refused,
            _ if request.read_body(stream).is_err() => Body::CutShort,
            _ if request.body != exchange.request_body() => Body::Changed,
            _ => Body::Whole,
        };
        notes.lock().requests[place].body = body;
        if exchange.timing == Timing::AfterBody {
            answer(&exchange, stream.get_mut())?;
        }
        if exchange.app_closes {
            return Ok(());
        }
    }
}

fn recognise(request: &Message) -> Option<Exchange> {
    let (seed, number) = request.header("x-case")?.split_once('/')?;
    let exchange = Exchange::new(seed.parse().ok()?, number.parse().ok()?);
    (request.method == exchange.method && request.target == exchange.target).then_some(exchange)
}

fn answer(exchange: &Exchange, stream: &mut TcpStream) -> io::Result<()> {
    let status = if exchange.timing == Timing::Refusal {
        413
    } else {
        200
    };
    let closing = if exchange.app_closes {
        "Connection: close\r\n"
    } else {
        ""
    };
    let (framing, body) = frame(exchange.answer_body(), exchange.answer_framing);
    let head = format!(
        "HTTP/1.1 {status} X\r\nX-Case: {}\r\n{closing}{framing}\r\n",
        exchange.name()
    );
    let bytes = [
        head.as_bytes(),
        if exchange.method == "HEAD" {
            &[]
        } else {
            &body
        },
    ]
    .concat();
    let (first, second) = bytes.split_at(bytes.len() / 2);
    stream.write_all(first)?;
    thread::sleep(exchange.app_pause);
    stream.write_all(second)
}
