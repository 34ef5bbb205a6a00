//! People who each make one large transfer, through whichever nodes answer, and note all they are told.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::{Value, json};

use super::checker::{Exchange, Step, Story};
use super::site::{NODES, SENDER, Site};
use crate::support::{Client, PATIENCE, Request, at_once, totp, transfer};

const SECRET: &str = "MZQXK3DUEB2GK43UEBZWKY3SMV2CAMRQ";

/// What the clients have met so far. Faults are paced by it, and shown by it to have had an effect.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) started: AtomicUsize,
    pub(super) released: AtomicUsize,
    pub(super) unavailable: AtomicUsize,
    pub(super) unanswered: AtomicUsize,
    /// Nobody new is to start.
    pub(super) is_over: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum Plan {
    /// Verifies, then asks every node for the release at once.
    Race,
    /// The same, but one of the nodes is asked to cancel.
    RaceCancel,
    /// Sends the code to one node and releases to the others, at once.
    RaceCode,
    /// Verifies, and releases only when the faults are over.
    ReleaseLate,
    /// Verifies only when the faults are over.
    VerifyLate,
    /// Gives a wrong code, and asks for the release all the same.
    NeverVerify,
}

pub(super) struct Person<'a> {
    site: &'a Site,
    progress: &'a Progress,
    dice: Rng,
    plan: Plan,
    cookies: BTreeMap<String, String>,
    story: Story,
}

impl<'a> Person<'a> {
    pub(super) fn new(site: &'a Site, progress: &'a Progress, seed: u64, number: usize) -> Self {
        let mut dice = Rng::with_seed(seed << 32 | number as u64).fork();
        let plan = match dice.u8(..100) {
            ..50 => Plan::Race,
            50..65 => Plan::RaceCancel,
            65..80 => Plan::RaceCode,
            80..85 => Plan::ReleaseLate,
            85..90 => Plan::VerifyLate,
            90.. => Plan::NeverVerify,
        };
        let body = format!(
            "amount={}&to_account=payee{number}",
            dice.u32(1000..100_000)
        );
        let story = Story {
            user: format!("user{number}"),
            body,
            ..Story::default()
        };
        Self {
            site,
            progress,
            dice,
            plan,
            cookies: BTreeMap::new(),
            story,
        }
    }

    /// All that the plan has to do while faults strike.
    pub(super) fn begin(&mut self) {
        self.enrol();
        if self.insist(Step::Hold).status != Some(401) {
            return;
        }
        match self.plan {
            Plan::VerifyLate => {}
            Plan::ReleaseLate => drop(self.insist(Step::RightCode)),
            Plan::NeverVerify => {
                self.race(Step::WrongCode);
                self.insist(Step::Release);
            }
            Plan::RaceCode => {
                self.race(Step::RightCode);
                self.verify_and_race(Step::Release);
            }
            Plan::Race => self.verify_and_race(Step::Release),
            Plan::RaceCancel => self.verify_and_race(Step::Cancel),
        }
    }

    /// Comes back in calm weather, when a hold that is still open has to work as if nothing had happened.
    pub(super) fn finish(mut self) -> Story {
        if self.story.hold.is_some() {
            let is_open = matches!(
                self.insist(Step::Look).state.as_deref(),
                Some("pending" | "verified")
            );
            self.story.wants_it_sent = self.plan != Plan::NeverVerify;
            if is_open && self.story.wants_it_sent {
                self.verify_and_race(Step::Release);
            }
            self.insist(Step::Release);
        }
        self.story
    }

    fn verify_and_race(&mut self, rival: Step) {
        self.insist(Step::RightCode);
        self.race(rival);
        self.insist(Step::Release);
    }

    fn enrol(&mut self) {
        let path = format!("/v1/apps/bank/users/{}", self.story.user);
        let request = Request::new("PUT", &path).json(&json!({"totp_secret": SECRET}));
        self.persist("an enrolment", |person, node| {
            let answer = person.site.doors[node].1.clone().try_send(request.clone());
            person
                .progress
                .note(answer.as_ref().ok().map(|answer| answer.status));
            answer
                .ok()
                .filter(|answer| answer.status != 503)
                .map(|answer| answer.expect(200))
        });
    }

    /// Takes a step again and again, until a node gives an answer other than "try again".
    fn insist(&mut self, step: Step) -> Exchange {
        self.persist("an answer", |person, node| {
            let (exchange, cookies, hold) = person.ask(step, node, person.story.exchanges.len());
            person.cookies = cookies;
            person.story.hold = person.story.hold.take().or(hold);
            person.story.exchanges.push(exchange.clone());
            exchange
                .status
                .is_some_and(|status| status != 503)
                .then_some(exchange)
        })
    }

    fn persist<T>(
        &mut self,
        what: &str,
        mut attempt: impl FnMut(&mut Self, usize) -> Option<T>,
    ) -> T {
        let deadline = Instant::now() + PATIENCE * 4;
        loop {
            let node = self.dice.usize(..NODES);
            if let Some(answer) = attempt(self, node) {
                return answer;
            }
            assert!(
                Instant::now() < deadline,
                "gave up waiting for {what}: {:?}",
                self.story.exchanges.last()
            );
            std::thread::sleep(Duration::from_millis(self.dice.u64(20..200)));
        }
    }

    /// One node gets `rival`, and every other a release, all at the same moment.
    fn race(&mut self, rival: Step) {
        let (odd_one, first) = (self.dice.usize(..NODES), self.story.exchanges.len());
        let ask = |node| {
            self.ask(
                if node == odd_one {
                    rival
                } else {
                    Step::Release
                },
                node,
                first + node,
            )
            .0
        };
        let exchanges = at_once(NODES, ask);
        self.story.exchanges.extend(exchanges);
    }

    /// Gives the exchange, the cookies after it, and the hold that the answer names.
    fn ask(
        &self,
        step: Step,
        node: usize,
        number: usize,
    ) -> (Exchange, BTreeMap<String, String>, Option<String>) {
        let mut client = Client::new(self.site.doors[node].0)
            .with("Host", "app.test")
            .with("X-Remote-User", &self.story.user);
        client.cookies = self.cookies.clone();
        client
            .cookies
            .insert(SENDER.to_owned(), format!("{number}.{node}"));
        let (request, began) = (self.request(step), Instant::now());
        let answer = client.try_send(request).ok();
        let (ended, status) = (Instant::now(), answer.as_ref().map(|answer| answer.status));
        self.progress.note(status);
        if (step, status) == (Step::Release, Some(200)) {
            self.progress.released.fetch_add(1, SeqCst);
        }
        let body: Value = answer
            .as_ref()
            .and_then(|it| serde_json::from_slice(&it.body).ok())
            .unwrap_or_default();
        let state = body["state"]
            .as_str()
            .or(body["hold"]["state"].as_str())
            .map(str::to_owned);
        let has_retry_after = answer
            .as_ref()
            .is_some_and(|answer| answer.header("retry-after").is_some());
        let exchange = Exchange {
            step,
            began,
            ended,
            status,
            state,
            has_retry_after,
        };
        (
            exchange,
            client.cookies,
            answer.and_then(|answer| answer.held()),
        )
    }

    fn request(&self, step: Step) -> Request {
        let hold = self.story.hold.as_deref().unwrap_or_default();
        let page = format!("/.stepgate/holds/{hold}");
        let code =
            |code: String| Request::post(&format!("{page}/totp")).json(&json!({"code": code}));
        match step {
            Step::Hold => transfer(&self.story.body),
            Step::Look => Request::get(&page),
            Step::RightCode => code(totp(SECRET, 0)),
            Step::WrongCode => {
                let near: Vec<_> = (-1..=3).map(|steps| totp(SECRET, steps)).collect();
                code(
                    (0..)
                        .map(|guess| format!("{guess:06}"))
                        .find(|guess| !near.contains(guess))
                        .unwrap(),
                )
            }
            Step::Cancel => Request::post(&format!("{page}/cancel")).json(&json!({})),
            Step::Release => transfer("amount=1&to_account=other").header("Stepgate-Hold", hold),
        }
    }
}

impl Progress {
    fn note(&self, status: Option<u16>) {
        match status {
            None => _ = self.unanswered.fetch_add(1, SeqCst),
            Some(503) => _ = self.unavailable.fetch_add(1, SeqCst),
            Some(_) => {}
        }
    }
}
