//! What a user does on one arrival: a request, a sign-in, or a whole step-up.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderName, HeaderValue, Request, Response};
use serde_json::{Value, json};

use super::Site;
use super::stats::Outcome;
use super::template::{Template, Values};
use super::user::{CookieJar, TestUser};
use crate::util::clock::Time;
use crate::util::http_client::segment;

const HOLD: HeaderName = HeaderName::from_static("stepgate-hold");

pub(super) const STEPS: [&str; 3] = ["hold", "verify", "release"];

type HttpResponse = Response<Vec<u8>>;

pub(super) struct Scenario<'a> {
    site: &'a Site,
    user: &'a TestUser,
    serial: usize,
    /// A hold answers only to the device that made it, so a scenario keeps the cookies that it
    /// began with, whatever the user's other requests are given meanwhile.
    jar: Option<CookieJar>,
    /// How long each of [`STEPS`] took, as far as it got.
    pub(super) steps: Vec<Duration>,
}

impl<'a> Scenario<'a> {
    pub(super) fn new(site: &'a Site, user: &'a TestUser, serial: usize) -> Self {
        Self {
            site,
            user,
            serial,
            jar: None,
            steps: Vec::new(),
        }
    }

    pub(super) async fn request(&mut self, request: &Template) -> Outcome {
        self.send(self.fill(request))
            .await
            .map_or_else(Outcome::Failed, |response| classify(&response))
    }

    pub(super) async fn sign_in(&mut self, request: &Template) -> Outcome {
        let response = match self.send(self.fill(request)).await {
            Ok(response) => response,
            Err(cause) => return Outcome::Failed(cause),
        };
        let is_app_cookie =
            |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), b"stepgate_").is_none();
        let has_cookie = response
            .headers()
            .get_all(SET_COOKIE)
            .iter()
            .any(is_app_cookie);
        match classify(&response) {
            Outcome::Served(status) if !has_cookie => {
                Outcome::Failed(format!("the app answered {status} and set no cookie"))
            }
            outcome => outcome,
        }
    }

    pub(super) async fn step_up(&mut self, request: &Template) -> Outcome {
        Box::pin(self.hold_verify_release(request))
            .await
            .unwrap_or_else(|cause| {
                Outcome::Failed(format!(
                    "{}: {cause}",
                    STEPS.get(self.steps.len()).unwrap_or(&"step-up")
                ))
            })
    }

    async fn hold_verify_release(&mut self, request: &Template) -> Result<Outcome, String> {
        let user = self.user;
        let mut last_step = user.last_step.lock().await;
        let code = user
            .code(&mut last_step, Time::now())
            .ok_or("no unused code; give more --users")?;
        let mut start_time = Instant::now();
        let mut lap = || std::mem::replace(&mut start_time, Instant::now()).elapsed();

        let held = self.send(self.fill(request)).await?;
        let hold = match (classify(&held), held.headers().get(HOLD)) {
            (Outcome::Served(status), _) => {
                return Err(format!("not held; the app answered {status}"));
            }
            (_, Some(hold)) if held.status() == 401 => hold,
            (outcome, _) => return Err(outcome.to_string()),
        };
        self.steps.push(lap());

        let app_path = held.headers().get("stepgate-app-path");
        let path = format!(
            "{}/.stepgate/holds/{}/totp",
            app_path
                .and_then(|path| path.to_str().ok())
                .unwrap_or_default(),
            segment(hold.to_str().unwrap_or_default())
        );
        let verify = Request::post(path).header(CONTENT_TYPE, "application/json");
        served(
            &self
                .send(verify.body(json!({"code": code}).to_string().into()))
                .await?,
        )?;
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
        request.fill(&Values {
            user: &self.user.name,
            password: &self.user.password,
            serial: self.serial,
        })
    }

    async fn send(
        &mut self,
        request: http::Result<Request<Bytes>>,
    ) -> Result<HttpResponse, String> {
        let user = self.user;
        let mut request = request.map_err(|error| error.to_string())?;
        let jar = self.jar.get_or_insert_with(|| user.jar.borrow().clone());
        request.headers_mut().extend(user.headers.clone());
        request
            .headers_mut()
            .extend(jar.header().map(|cookies| (COOKIE, cookies)));
        let sequence = user.sent.get();
        user.sent.set(sequence + 1);
        let response = self.site.exchange(sequence, request).await?;
        jar.store_from(response.headers());
        user.jar.borrow_mut().store_from(response.headers());
        Ok(response)
    }
}

fn served(response: &HttpResponse) -> Result<Outcome, String> {
    match classify(response) {
        Outcome::Failed(cause) => Err(cause),
        outcome => Ok(outcome),
    }
}

/// A refusal is named by its status, and by its code if it is the gateway's.
fn classify(response: &HttpResponse) -> Outcome {
    let status = response.status().as_u16();
    if status < 400 {
        let location = response
            .headers()
            .get(http::header::LOCATION)
            .map(HeaderValue::as_bytes);
        return if location
            .is_some_and(|to| memchr::memmem::find(to, b"/.stepgate/holds/").is_some())
        {
            Outcome::Failed(format!(
                "{status} to a hold's page; send no Accept: text/html"
            ))
        } else {
            Outcome::Served(status)
        };
    }
    let problem: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let code = problem
        .get("type")
        .and_then(|kind| kind.as_str()?.strip_prefix("urn:stepgate:problem:"));
    Outcome::Failed(code.map_or_else(|| status.to_string(), |code| format!("{status} {code}")))
}
