//! The gateway and the app agree on where each request and each answer ends (RFC 9112, RFC 9113).

mod answers;
pub(crate) mod frames;
mod generated;
mod http1;
mod http2;
mod strict;

use std::io::Write;

use self::strict::StrictApp;
use crate::support::{BANK, Gateway, Message};

/// What an attacker wants the app to read as a request of its own. Its route always steps up.
const HIDDEN: &str = "GET /export HTTP/1.1\r\nHost: app.test\r\nX-Remote-User: ann\r\n\r\n";
/// The lines that every well-formed request of these tests has.
const LINES: &str =
    "Host: app.test\r\nX-Remote-User: ann\r\nContent-Type: application/x-www-form-urlencoded\r\n";
/// The body of the first is streamed, and that of the second is read whole and scored.
const TARGETS: [&str; 2] = ["/public", "/transfer"];

struct Pair {
    app: StrictApp,
    gateway: Gateway,
}

impl Pair {
    /// With one worker, all requests share one pool of connections to the app.
    fn start() -> Self {
        let app = StrictApp::start();
        let gateway = Gateway::with(BANK)
            .upstream(&app.url())
            .args(&["--workers", "1"])
            .start();
        gateway.enrol("ann");
        Self { app, gateway }
    }

    /// Sends `text` and then a request for `/end`, and gives the statuses of all the answers.
    fn statuses(&self, text: &str) -> Vec<u16> {
        self.answers(&[text.as_bytes()])
            .iter()
            .map(|answer| answer.status)
            .collect()
    }

    fn answers(&self, pieces: &[&[u8]]) -> Vec<Message> {
        let mut stream = self.gateway.client().connect().unwrap();
        let end = b"GET /end HTTP/1.1\r\nHost: app.test\r\nConnection: close\r\n\r\n";
        // The gateway may close the connection before all is written.
        let _ = pieces
            .iter()
            .chain([&&end[..]])
            .try_for_each(|piece| stream.get_mut().write_all(piece));
        let next = || {
            let mut answer = Message::read_head(&mut stream).ok()?;
            answer.read_body(&mut stream).ok().map(|()| answer)
        };
        std::iter::from_fn(next).collect()
    }

    /// `text` gets a 400, nothing after it is read as a request, and no request reaches the app.
    #[track_caller]
    fn ends_at(&self, text: &str) {
        assert_eq!(self.statuses(text), [400], "{text:.300?}");
        assert_eq!(self.app.take_lines(), [""; 0], "{text:.300?}");
    }

    /// `text` gets `status`, and the app hears of nothing but the request that follows it.
    #[track_caller]
    fn refuses(&self, text: &str, status: u16) {
        assert_eq!(self.statuses(text).first(), Some(&status), "{text:?}");
        assert!(
            self.app.take_lines().iter().all(|line| line == "GET /end "),
            "{text:?}"
        );
    }

    /// `text` reaches the app as one request, and the next one follows it. Gives what the app saw.
    #[track_caller]
    fn passes(&self, text: &str) -> Message {
        assert_eq!(self.statuses(text), [200, 200], "{text:?}");
        let mut seen = self.app.take();
        assert!(
            seen.len() == 2 && seen[1].target == "/end",
            "{text:?} became {seen:?}"
        );
        seen.swap_remove(0)
    }
}

fn post(target: &str, lines: &str, body: &str) -> String {
    format!("POST {target} HTTP/1.1\r\n{LINES}{lines}\r\n\r\n{body}")
}
