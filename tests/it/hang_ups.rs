//! A client hangs up at many instants of each request that changes state. The state always ends as
//! that of a client who waited for the answer, or of one who never asked.
//!
//! Every instant gets a user of its own, so that states can be compared side by side.

mod account;
mod admin;
mod authenticator;
mod faces;
mod http2;
mod line;
mod passkeys;
mod requests;
mod sign_in;
mod site;
mod state;
mod step_up;

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use self::line::{Line, Protocol};
use self::site::Site;
use crate::support::{Client, PATIENCE, Request};

/// Hang-ups that are spread over the time that an answer takes.
const SPREAD: u32 = 12;
/// The time that the gateway gets to reach the ledger, and to notice a hang-up. If it is slower,
/// the hang-up is merely at another instant.
const MOMENT: Duration = Duration::from_millis(50);

/// A request that is ready to be sent.
struct Trial {
    client: Client,
    request: Request,
    protocol: Protocol,
    next: Option<Request>,
}

impl Trial {
    fn new(client: Client, request: Request) -> Self {
        Self {
            client,
            request,
            protocol: Protocol::Http1,
            next: None,
        }
    }

    fn over(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    /// Adds a request that brings out state which no page shows, such as a challenge. It is sent
    /// once the states have been compared, and they are then compared again, with its status.
    fn then(self, next: Request) -> Self {
        Self {
            next: Some(next),
            ..self
        }
    }

    fn then_again(self) -> Self {
        let again = self.request.clone();
        self.then(again)
    }
}

#[derive(Clone, Copy, Debug)]
enum HangUp {
    BeforeTheLastByte,
    /// When the app or a provider has been asked and has not answered. If neither is asked, at the
    /// first byte of the answer.
    AtTheApp,
    /// While the request's first write waits for the ledger.
    AtTheLedger,
    AtTheAnswer,
    CloseAfter(Duration),
    ResetAfter(Duration),
}

impl HangUp {
    fn all(answer_time: Duration) -> Vec<Self> {
        let spread = (0..SPREAD).map(|step| {
            let delay = answer_time * step / SPREAD;
            if step % 2 == 0 {
                Self::CloseAfter(delay)
            } else {
                Self::ResetAfter(delay)
            }
        });
        let fixed = [
            Self::BeforeTheLastByte,
            Self::AtTheApp,
            Self::AtTheLedger,
            Self::AtTheAnswer,
        ];
        fixed.into_iter().chain(spread).collect()
    }

    /// Gives the connection if it stays open, as it does when only a stream is reset.
    fn send(self, site: &Site, trial: &Trial) -> Option<Line> {
        let mut line = Line::open(site, trial);
        match self {
            Self::BeforeTheLastByte => return line.leave_before_the_last_byte(),
            Self::AtTheApp => {
                *site.to_hang_up.lock() = Some(line.leaver());
                line.send();
                line.wait();
                if site.to_hang_up.lock().take().is_none() {
                    return line.keep_if_open();
                }
            }
            Self::AtTheLedger => {
                let _lock = site.lock_ledger();
                line.send();
                sleep(MOMENT);
                let line = line.leave();
                sleep(MOMENT);
                return line;
            }
            Self::AtTheAnswer => {
                line.send();
                line.wait();
            }
            Self::CloseAfter(delay) => {
                line.send();
                sleep(delay);
            }
            Self::ResetAfter(delay) => {
                line.send();
                sleep(delay);
                line.close_by_reset();
            }
        }
        line.leave()
    }

    fn may_leave(self, found: &Value, untouched: &Value, finished: &Value) -> bool {
        match self {
            Self::BeforeTheLastByte => found == untouched,
            Self::AtTheAnswer => found == finished,
            _ => found == untouched || found == finished,
        }
    }
}

/// The user who never asks, the one who waits, and one for each hang-up.
fn users() -> Vec<String> {
    let leaving = (0..HangUp::all(Duration::ZERO).len()).map(|number| format!("user{number:02}"));
    ["never", "waited"]
        .map(str::to_owned)
        .into_iter()
        .chain(leaving)
        .collect()
}

/// `prepare` sets up the named user and gives the request, to which a client who waits gets `status`.
#[track_caller]
fn check(status: u16, prepare: impl Fn(&Site, &str) -> Trial) -> Site {
    check_at(Site::start(), status, prepare)
}

#[track_caller]
fn check_at(site: Site, status: u16, prepare: impl Fn(&Site, &str) -> Trial) -> Site {
    let users = users();
    let never_asked = prepare(&site, &users[0]);
    let waited = prepare(&site, &users[1]);
    let began = Instant::now();
    waited
        .client
        .clone()
        .send(waited.request.clone())
        .expect(status);
    let hang_ups = HangUp::all(began.elapsed());

    let (mut trials, mut open_lines) = (vec![never_asked, waited], Vec::new());
    for (user, hang_up) in users[2..].iter().zip(&hang_ups) {
        let trial = prepare(&site, user);
        open_lines.extend(hang_up.send(&site, &trial));
        trials.push(trial);
    }
    drop(open_lines);
    site.wait_until_idle();

    let look = |number: usize| state::of(&site, &users[number], &trials[number]);
    let mut states = compare(&hang_ups, look);
    let statuses: Vec<_> = trials
        .iter()
        .filter_map(|trial| Some(trial.client.clone().send(trial.next.clone()?).status))
        .collect();
    if !statuses.is_empty() {
        states = compare(
            &hang_ups,
            |number| json!({"first": states[number], "next": statuses[number], "then": look(number)}),
        );
    }
    assert_ne!(
        states[0], states[1],
        "the request changes nothing that this test sees"
    );
    site
}

/// Gives the states of all [`users`], once each is one that its hang-up may leave.
#[track_caller]
fn compare(hang_ups: &[HangUp], look: impl Fn(usize) -> Value) -> Vec<Value> {
    // Mails, events and the decision log follow a moment later, also for the client who waited.
    let deadline = Instant::now() + PATIENCE;
    loop {
        let states: Vec<_> = (0..hang_ups.len() + 2).map(&look).collect();
        let (untouched, finished) = (&states[0], &states[1]);
        let odd_one = hang_ups
            .iter()
            .zip(&states[2..])
            .find(|(hang_up, found)| !hang_up.may_leave(found, untouched, finished));
        let Some((hang_up, found)) = odd_one else {
            return states;
        };
        assert!(
            Instant::now() < deadline,
            "{hang_up:?} left\n{found}\nnever asked:\n{untouched}\nwaited:\n{finished}"
        );
        sleep(Duration::from_millis(100));
    }
}
