//! A client hangs up at many instants of each request that changes state. The state always ends as
//! that of a client who waited for the answer, or of one who never asked.
//!
//! Every instant gets a user of its own, so that states can be compared side by side.

mod account;
mod admin;
mod requests;
mod sign_in;
mod site;
mod state;
mod step_up;

use std::io::{Read, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use self::site::Site;
use crate::support::{Client, PATIENCE, Request};

/// Hang-ups that are spread over the time that an answer takes.
const SPREAD: u32 = 12;

/// A request that is ready to be sent.
struct Trial {
    client: Client,
    request: Request,
}

impl Trial {
    fn new(client: Client, request: Request) -> Self {
        Self { client, request }
    }
}

#[derive(Clone, Copy, Debug)]
enum HangUp {
    BeforeTheLastByte,
    CloseAfter(Duration),
    ResetAfter(Duration),
    /// When the app or a provider has been asked and has not answered. If neither is asked, at the
    /// first byte of the answer.
    AtTheApp,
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
        [Self::BeforeTheLastByte, Self::AtTheApp]
            .into_iter()
            .chain(spread)
            .collect()
    }

    fn send(self, site: &Site, trial: &Trial) {
        let bytes = trial.client.bytes(&trial.request);
        let mut stream = trial.client.connect().unwrap().into_inner();
        match self {
            Self::BeforeTheLastByte => stream.write_all(&bytes[..bytes.len() - 1]).unwrap(),
            Self::CloseAfter(delay) => {
                stream.write_all(&bytes).unwrap();
                sleep(delay);
            }
            Self::ResetAfter(delay) => {
                stream.write_all(&bytes).unwrap();
                sleep(delay);
                socket2::SockRef::from(&stream)
                    .set_linger(Some(Duration::ZERO))
                    .unwrap();
            }
            Self::AtTheApp => {
                *site.to_hang_up.lock() = Some(stream.try_clone().unwrap());
                stream.write_all(&bytes).unwrap();
                // This ends with the answer, or when the app shuts the socket.
                let _ = stream.read(&mut [0]);
                site.to_hang_up.lock().take();
            }
        }
    }
}

/// `prepare` sets up the named user and gives the request, to which a client who waits gets `status`.
#[track_caller]
fn check(status: u16, prepare: impl Fn(&Site, &str) -> Trial) -> Site {
    let site = Site::start();
    let never_asked = prepare(&site, "never");
    let waited = prepare(&site, "waited");
    let began = Instant::now();
    waited
        .client
        .clone()
        .send(waited.request.clone())
        .expect(status);

    let mut trials = Vec::new();
    for (number, hang_up) in HangUp::all(began.elapsed()).into_iter().enumerate() {
        let user = format!("user{number:02}");
        let trial = prepare(&site, &user);
        hang_up.send(&site, &trial);
        trials.push((user, trial, hang_up));
    }
    site.wait_until_idle();

    // Mails, events and the decision log follow a moment later, also for the client who waited.
    let deadline = Instant::now() + PATIENCE;
    loop {
        let untouched = state::of(&site, "never", &never_asked);
        let finished = state::of(&site, "waited", &waited);
        let odd_one = trials.iter().find_map(|(user, trial, hang_up)| {
            let found = state::of(&site, user, trial);
            let may_finish = !matches!(hang_up, HangUp::BeforeTheLastByte);
            let is_expected = found == untouched || (may_finish && found == finished);
            (!is_expected).then_some((hang_up, found))
        });
        let Some((hang_up, found)) = odd_one else {
            assert_ne!(
                untouched, finished,
                "the request changes nothing that this test sees"
            );
            return site;
        };
        let states =
            format!("{hang_up:?} left\n{found}\nnever asked:\n{untouched}\nwaited:\n{finished}");
        assert!(Instant::now() < deadline, "{states}");
        sleep(Duration::from_millis(100));
    }
}
