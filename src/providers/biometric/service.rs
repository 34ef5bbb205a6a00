//! One app's dealings with one provider: starting a check, and getting its result to the ledger.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::Value;
use tokio::task::{JoinHandle, spawn_local};

use super::check::{Check, FIRST_POLL, Launch, Stage};
use super::decide::Decision;
use super::evidence::Finding;
use super::settings::Vendor;
use super::wire::{self, Call, Invitation};
use super::{Provider, biometry, facesign, generic, privateid, quantum};
use crate::domain::hold::{Hold, Kind};
use crate::domain::risk::Failure;
use crate::domain::risk::profile::Profile;
use crate::policy::App;
use crate::server::node::Node;
use crate::service::verify::biometric::Settled;
use crate::service::verify::{Blocked, Verifier, factors};
use crate::store::StoreError;
use crate::store::history::Key;
use crate::util::clock::Time;
use crate::util::http_client;

const MAX_CHALLENGE: usize = 16 << 10;

#[derive(Clone)]
pub(crate) struct Service {
    pub(super) node: Arc<Node>,
    pub(super) app: Arc<App>,
    pub(crate) name: String,
    pub(crate) provider: Provider,
}

#[derive(Debug)]
pub(crate) enum Trouble {
    Blocked(Blocked),
    /// The vendor is down, slow, rate-limiting or unintelligible.
    Away,
    /// A capture came with no challenge waiting for it.
    NotStarted,
    Malformed(&'static str),
}

impl From<Blocked> for Trouble {
    fn from(blocked: Blocked) -> Self {
        Self::Blocked(blocked)
    }
}

impl From<StoreError> for Trouble {
    fn from(error: StoreError) -> Self {
        Self::Blocked(error.into())
    }
}

impl Service {
    pub(crate) fn find(node: &Arc<Node>, app: &Arc<App>, name: &str) -> Option<Self> {
        let provider = app.step_up.biometrics.get(name)?.clone();
        Some(Self { node: Arc::clone(node), app: Arc::clone(app), name: name.to_owned(), provider })
    }

    fn verifier(&self) -> Verifier {
        Verifier::new(&self.node, &self.app)
    }

    /// Gives the check that is waiting for this hold's owner, and starts one if there is none.
    pub(crate) async fn start(&self, hold: &Hold, is_enrolment: bool) -> Result<Check, Trouble> {
        let (this, id) = (self.clone(), hold.id.clone());
        let check = self.node.ledger.write(move |tx| {
            let check = this.verifier().open_check(tx, &id, &this.name, &this.provider, is_enrolment)?;
            if check.launch.is_none() {
                this.note_call(tx)?;
            }
            Ok::<_, Trouble>(check)
        });
        let check = check.await?;
        if check.launch.is_some() {
            return Ok(check);
        }
        let (this, opened) = (self.clone(), self.open(&check, hold).await);
        let launched = self.node.ledger.write(move |tx| {
            let Some((session, launch)) = opened else {
                return this.verifier().abandon_check(tx, &check.id).map(|()| None);
            };
            let was_early = session.as_deref().is_some_and(|session| this.node.biometrics.came_early(session));
            this.verifier().launch_check(tx, &check.id, session, launch, was_early)
        });
        launched.await?.ok_or(Trouble::Away)
    }

    /// The vendor's id for the check, if it has one, and what the client needs.
    async fn open(&self, check: &Check, hold: &Hold) -> Option<(Option<String>, Launch)> {
        let (provider, about) = (&self.provider, &hold.about);
        let pseudonym = self.node.ledger.vault.tag("provider user", &[about.app.as_bytes(), about.user.as_bytes()]);
        let invitation = Invitation {
            about,
            pseudonym: hex::encode(pseudonym),
            return_url: format!("{}/.stepgate/providers/{}/back/{}", about.origin, self.name, check.id),
            webhook_url: format!("{}/.stepgate/webhooks/{}", about.origin, self.name),
        };
        let (request, session, url) = match provider.vendor {
            Vendor::FaceSign => (facesign::open(provider, check, &invitation), "/session/id", "/clientSecret/url"),
            Vendor::PrivateId => (privateid::open(provider, check, &invitation), "/sessionId", "/launchUrl"),
            Vendor::Generic => (generic::open(provider, check, &invitation), "/id", "/url"),
            Vendor::Biometry => return Some((None, Launch::Phrase(biometry::phrase()))),
            Vendor::Quantum => {
                let answer = self.call(quantum::open(provider, check)).await.filter(is_success)?;
                let challenge = Some(quantum::unwrapped(answer.body()));
                let challenge = challenge.filter(|it| it.is_object() && it.to_string().len() <= MAX_CHALLENGE);
                return Some((None, Launch::Challenge(self.understood(challenge)?.clone())));
            }
        };
        let answer = self.call(request).await.filter(is_success)?.into_body();
        let url = Some(wire::text(&answer, url)).filter(|url| wire::is_web_url(url));
        let (session, url) = self.understood(wire::id(&answer, session).zip(url))?;
        Some((Some(session), Launch::Url(url.to_owned())))
    }

    /// Hands the one capture of a hold's waiting check to the vendor, and applies the answer.
    pub(crate) async fn relay(self, hold: Hold, media: String, capture: Bytes) -> Result<Settled, Trouble> {
        let this = self.clone();
        let claimed = self.node.ledger.write(move |tx| {
            let check = this.verifier().claim_check(tx, &hold.id, &this.name)?;
            let request = match this.provider.vendor {
                Vendor::Quantum => quantum::relay(&this.provider, &check, &hold.about, &capture),
                _ => biometry::relay(&this.provider, &check, &media, &capture),
            };
            Ok::<_, Trouble>((check, request.map_err(Trouble::Malformed)?))
        });
        let (check, request) = claimed.await?;
        let finding = self.call(request).await.and_then(|answer| match self.provider.vendor {
            // The status of a refusal is not documented, so only a pass has to come with a 2xx.
            Vendor::Quantum => quantum::read(answer.body()).filter(|it| is_success(&answer) || !check.is_passed_by(it)),
            _ => is_success(&answer).then(|| biometry::read(&check, answer.headers(), answer.body())),
        });
        let Some(finding) = finding else {
            let verifier = self.verifier();
            self.node.ledger.write(move |tx| verifier.abandon_check(tx, &check.id)).await?;
            return Err(Trouble::Away);
        };
        self.settle(check.id, finding).await?.ok_or(Trouble::NotStarted)
    }

    /// Asks the vendor about a hosted check, on a task that outlives whoever prompted it.
    pub(super) fn spawn_refresh(&self, check: Check) -> JoinHandle<()> {
        let this = self.clone();
        spawn_local(async move {
            if let Err(error) = this.refresh(check).await {
                tracing::warn!(%error, "cannot store the result of a biometric check");
            }
        })
    }

    /// Waits for the result, but not for a slow vendor.
    pub(super) async fn refresh_briefly(&self, check: Check) {
        let _ = tokio::time::timeout(FIRST_POLL, self.spawn_refresh(check)).await;
    }

    async fn refresh(&self, check: Check) -> Result<(), StoreError> {
        let (provider, Some(session)) = (&self.provider, &check.session) else { return Ok(()) };
        let (request, read): (_, fn(&Check, &Value) -> Option<Finding>) = match provider.vendor {
            Vendor::FaceSign => (facesign::fetch(provider, session), facesign::read),
            Vendor::PrivateId => (privateid::fetch(provider, session), privateid::read),
            Vendor::Generic => (generic::fetch(provider, session), generic::read),
            Vendor::Quantum | Vendor::Biometry => return Ok(()),
        };
        let fetched = self.call(request).await.filter(is_success).and_then(|answer| read(&check, answer.body()));
        let told = check.told.clone().filter(|(about, _)| about == session).map(|(_, finding)| finding);
        // Where a callback and the fetch differ, the one that does not pass stands.
        let finding = match told {
            Some(told) if fetched.is_none() || !check.is_passed_by(&told) => Some(told),
            _ => fetched,
        };
        let Some(finding) = finding else { return Ok(()) };
        self.settle(check.id, finding).await.map(drop)
    }

    /// The person is back from the vendor's page. That proves nothing, but it is a good time to ask.
    pub(crate) async fn welcome_back(&self, id: &str) -> Result<Option<Check>, StoreError> {
        let (this, id) = (self.clone(), id.to_owned());
        let found = self.node.ledger.write(move |tx| {
            let Some(mut check) = tx.check(&id)?.filter(|check| this.owns(check)) else { return Ok(None) };
            let is_news = check.stage == Stage::Open && this.note_news(tx, &mut check, b"back")?;
            Ok::<_, StoreError>(Some((check, is_news)))
        });
        let Some((check, is_news)) = found.await? else { return Ok(None) };
        if is_news {
            self.refresh_briefly(check.clone()).await;
        }
        Ok(Some(check))
    }

    pub(super) fn owns(&self, check: &Check) -> bool {
        check.app == self.app.name && check.provider == self.name
    }

    /// Nothing if the check had already been settled.
    async fn settle(&self, id: String, finding: Finding) -> Result<Option<Settled>, StoreError> {
        let (verifier, provider) = (self.verifier(), self.provider.clone());
        let settled = self.node.ledger.write(move |tx| verifier.settle_check(tx, &id, &provider, &finding)).await?;
        if let Some(settled) = &settled {
            self.follow_up(settled).await;
        }
        Ok(settled)
    }

    /// What a result means outside the ledger: a mail, or an entry in the user's history.
    async fn follow_up(&self, settled: &Settled) {
        let about = &settled.hold.about;
        if let Some(factors) = &settled.enrolled {
            factors::announce(&self.node, &self.app, &about.user, factors, "change-face-added");
        }
        let has_failed = matches!(settled.decision, Decision::Fail(_) | Decision::Exhausted(_));
        if about.kind == Kind::Anonymous || !(has_failed || settled.emulator.is_some()) {
            return;
        }
        let note = |profile: &mut Profile| {
            if has_failed {
                profile.note_failure(&self.app, Failure::StepUp, Time::now());
            }
            if let Some(flag) = &settled.emulator {
                profile.note_emulator(about.device.0, flag, Time::now());
            }
        };
        if let Err(error) = self.node.history.update(Key::of(&about.app, &about.user), note).await {
            tracing::warn!(%error, "cannot add a biometric check to its user's history");
        }
    }

    /// Nothing if no answer came. A body that is not JSON reads as null, and no body is logged.
    async fn call(&self, request: Call) -> Option<Response<Value>> {
        let answer = http_client::call(request, self.provider.timeout).await;
        let result = match &answer {
            Ok(answer) if answer.status().is_success() => "ok",
            Ok(answer) if answer.status() == StatusCode::TOO_MANY_REQUESTS => "rate_limited",
            Err(http_client::Error::Timeout(_)) => "timeout",
            Ok(_) | Err(_) => "error",
        };
        self.node.metrics.outside_calls.with([&self.app.name, &self.name, result]).inc();
        let (app, provider) = (&self.app.name, &self.name);
        let answer =
            answer.inspect_err(|error| tracing::warn!(app, provider, %error, "a provider did not answer")).ok()?;
        match answer.status().as_u16() {
            // A session that has no result yet may be reported as missing.
            200..300 | 404 => {}
            429 => self.back_off(answer.headers()).await,
            status => tracing::warn!(app, provider, status, "a provider refused a call"),
        }
        Some(answer.map(|body| serde_json::from_slice(&body).unwrap_or_default()))
    }

    fn understood<T>(&self, value: Option<T>) -> Option<T> {
        if value.is_none() {
            tracing::warn!(app = self.app.name, provider = self.name, "a provider's answer lacks what a check needs");
        }
        value
    }
}

fn is_success(answer: &Response<Value>) -> bool {
    answer.status().is_success()
}
