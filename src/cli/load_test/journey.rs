//! What a visitor does on one turn: a request, a sign-in, or a whole step-up.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderName, HeaderValue, Request, Response};
use serde_json::{Value, json};

use super::Site;
use super::tally::Outcome;
use super::template::{Template, Values};
use super::visitor::{Jar, Visitor};
use crate::util::clock::Time;
use crate::util::http_client::segment;

const HOLD: HeaderName = HeaderName::from_static("stepgate-hold");

pub(super) const STEPS: [&str; 3] = ["hold", "verify", "release"];

type Answer = Response<Vec<u8>>;

pub(super) struct Journey<'a> {
    site: &'a Site,
    visitor: &'a Visitor,
    serial: usize,
    /// A hold answers only to the device that made it, so a journey keeps the cookies that it
    /// began with, whatever the visitor's other requests are given meanwhile.
    jar: Option<Jar>,
    /// How long each of [`STEPS`] took, as far as it got.
    pub(super) steps: Vec<Duration>,
}

impl<'a> Journey<'a> {
    pub(super) fn new(site: &'a Site, visitor: &'a Visitor, serial: usize) -> Self {
        Self { site, visitor, serial, jar: None, steps: Vec::new() }
    }

    pub(super) async fn ask(&mut self, request: &Template) -> Outcome {
        self.send(self.fill(request)).await.map_or_else(Outcome::Failed, |answer| judge(&answer))
    }

    pub(super) async fn sign_in(&mut self, request: &Template) -> Outcome {
        let is_the_apps = |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), b"stepgate_").is_none();
        match self.send(self.fill(request)).await.map(|answer| (judge(&answer), answer)) {
            Ok((Outcome::Served(status), answer)) if !answer.headers().get_all(SET_COOKIE).iter().any(is_the_apps) => {
                Outcome::Failed(format!("the app answered {status} and set no cookie"))
            }
            Ok((outcome, _)) => outcome,
            Err(cause) => Outcome::Failed(cause),
        }
    }

    pub(super) async fn step_up(&mut self, request: &Template) -> Outcome {
        Box::pin(self.hold_verify_release(request)).await.unwrap_or_else(|cause| {
            Outcome::Failed(format!("{}: {cause}", STEPS.get(self.steps.len()).unwrap_or(&"step-up")))
        })
    }

    async fn hold_verify_release(&mut self, request: &Template) -> Result<Outcome, String> {
        let visitor = self.visitor;
        let mut last_step = visitor.last_step.lock().await;
        let code = visitor.code(&mut last_step, Time::now()).ok_or("no unused code; give more --users")?;
        let mut began = Instant::now();
        let mut lap = || std::mem::replace(&mut began, Instant::now()).elapsed();

        let held = self.send(self.fill(request)).await?;
        let hold = match (judge(&held), held.headers().get(HOLD)) {
            (Outcome::Served(status), _) => return Err(format!("not held; the app answered {status}")),
            (_, Some(hold)) if held.status() == 401 => hold,
            (outcome, _) => return Err(outcome.to_string()),
        };
        self.steps.push(lap());

        let path = format!("/.stepgate/holds/{}/totp", segment(hold.to_str().unwrap_or_default()));
        let verify = Request::post(path).header(CONTENT_TYPE, "application/json");
        served(&self.send(verify.body(json!({"code": code}).to_string().into())).await?)?;
        self.steps.push(lap());

        let release = self.fill(request).map(|mut release| {
            release.headers_mut().insert(HOLD, hold.clone());
            release.map(|_| Bytes::new())
        });
        let outcome = served(&self.send(release).await?)?;
        self.steps.push(lap());
        Ok(outcome)
    }

    fn fill(&self, request: &Template) -> http::Result<Request<Bytes>> {
        request.fill(&Values { user: &self.visitor.name, password: &self.visitor.password, serial: self.serial })
    }

    async fn send(&mut self, request: http::Result<Request<Bytes>>) -> Result<Answer, String> {
        let (visitor, mut request) = (self.visitor, request.map_err(|error| error.to_string())?);
        let jar = self.jar.get_or_insert_with(|| visitor.jar.borrow().clone());
        request.headers_mut().extend(visitor.headers.clone());
        request.headers_mut().extend(jar.header().map(|cookies| (COOKIE, cookies)));
        let answer = self.site.exchange(visitor.sent.replace(visitor.sent.get() + 1), request).await?;
        jar.take_from(answer.headers());
        visitor.jar.borrow_mut().take_from(answer.headers());
        Ok(answer)
    }
}

fn served(answer: &Answer) -> Result<Outcome, String> {
    match judge(answer) {
        Outcome::Failed(cause) => Err(cause),
        outcome => Ok(outcome),
    }
}

/// A refusal is named by its status, and by its code if it is the gateway's.
fn judge(answer: &Answer) -> Outcome {
    let status = answer.status().as_u16();
    if status < 400 {
        let location = answer.headers().get(http::header::LOCATION).map(HeaderValue::as_bytes);
        return match location.is_some_and(|to| to.starts_with(b"/.stepgate/holds/")) {
            true => Outcome::Failed(format!("{status} to a hold's page; send no Accept: text/html")),
            false => Outcome::Served(status),
        };
    }
    let problem: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    let code = problem.get("type").and_then(|kind| kind.as_str()?.strip_prefix("urn:stepgate:problem:"));
    Outcome::Failed(code.map_or_else(|| status.to_string(), |code| format!("{status} {code}")))
}
