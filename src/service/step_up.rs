//! The steps by which a hold's owner proves who they are, for the methods that are built in.

use std::sync::Arc;

use serde_json::Value;

use super::decide::Decider;
use super::verify::{Attempted, Submission, Verifier, Verifiers};
use super::{HoldError, notify};
use crate::domain::factors::oidc::{Assurance, Flow};
use crate::domain::hold::{Hold, Kind, State, Subject};
use crate::domain::proof::Miss;
use crate::domain::risk::FailedAttempt;
use crate::policy::App;
use crate::policy::methods::AuthMethod;
use crate::providers::jwks::KeySets;
use crate::providers::mail::Mailer;
use crate::providers::oidc::{self, Unavailable};
use crate::store::{Ledger, Tx};
use crate::util::clock::Time;
use crate::util::i18n::Texts;
use crate::util::text::printable;

pub(crate) struct StepUps {
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) verifiers: Verifiers,
    pub(crate) decider: Decider,
    pub(crate) mailer: Option<Arc<Mailer>>,
    pub(crate) key_sets: Arc<KeySets>,
}

/// What an identity provider sends back with the browser.
pub(crate) struct Callback<'a> {
    pub(crate) code: Option<&'a str>,
    pub(crate) issuer: Option<&'a str>,
    pub(crate) error: Option<&'a str>,
}

impl StepUps {
    /// Checks what the person gave. A failure counts towards the user's risk.
    pub(crate) async fn submit(
        &self,
        app: &Arc<App>,
        hold: &Hold,
        submission: Submission,
    ) -> Result<(), HoldError> {
        let attempted = self
            .write(app, hold, move |verifier, tx, id| {
                verifier.attempt(tx, id, submission)
            })
            .await?;
        let Attempted::Missed {
            miss,
            attempts_left,
        } = attempted
        else {
            return Ok(());
        };
        if miss.counts() && hold.about.kind != Kind::Anonymous {
            let noted = self
                .decider
                .note_failure(app, &hold.about.user, FailedAttempt::StepUp, Time::now())
                .await;
            if let Err(error) = noted {
                tracing::warn!(%error, "cannot add a failed step-up to its user's history");
            }
        }
        Err(HoldError::Missed(miss, attempts_left))
    }

    /// The options for `navigator.credentials.get`.
    pub(crate) async fn challenge_passkey(
        &self,
        app: &Arc<App>,
        hold: &Hold,
    ) -> Result<Value, HoldError> {
        self.write(app, hold, Verifier::challenge_passkey).await
    }

    pub(crate) async fn mail_code(
        &self,
        app: &Arc<App>,
        hold: &Hold,
        texts: &Texts,
    ) -> Result<(), HoldError> {
        let mailer = self.mailer.as_ref().ok_or(HoldError::NotOffered)?;
        let issued = self.write(app, hold, Verifier::issue_email).await?;
        let Some(to) = issued.to else { return Ok(()) };
        let mail = notify::about_hold(app, hold, texts, to, "code", issued.code.clone());
        // Waiting for the mail server would show an unauthenticated caller that the name has an address.
        if hold.about.kind == Kind::Anonymous {
            mailer.post(mail);
            return Ok(());
        }
        if mailer.send(&mail).await.is_ok() {
            return Ok(());
        }
        self.write(app, hold, move |verifier, tx, id| {
            Ok(verifier.withdraw_email(tx, id, &issued.code)?)
        })
        .await?;
        Err(HoldError::MailUnavailable)
    }

    /// Gives the URL at the identity provider. `public_url` is where the browser is to come back to.
    pub(crate) async fn begin_oidc(
        &self,
        app: &Arc<App>,
        hold: &Hold,
        name: &str,
        public_url: &str,
    ) -> Result<String, HoldError> {
        let provider = app.step_up.oidc.get(name).ok_or(HoldError::NotOffered)?;
        if !hold.offers(&AuthMethod::Provider(name.to_owned())) {
            return Err(HoldError::NotOffered);
        }
        let begun = oidc::begin(provider, name, &hold.id, public_url).await;
        let (flow, url) = begun.map_err(|cause| self.unavailable(app, name, cause))?;
        self.write(app, hold, move |verifier, tx, id| {
            verifier.keep_flow(tx, id, flow)
        })
        .await?;
        Ok(url)
    }

    pub(crate) async fn finish_oidc(
        &self,
        app: &Arc<App>,
        hold: &Hold,
        flow: Flow,
        callback: Callback<'_>,
    ) -> Result<(), HoldError> {
        let provider = app
            .step_up
            .oidc
            .get(&flow.provider)
            .ok_or(HoldError::NotOffered)?;
        // RFC 9207: a code from another issuer must not be sent to this one.
        let is_same_issuer = callback
            .issuer
            .is_none_or(|issuer| issuer == provider.issuer);
        let claims = match callback.code {
            Some(code) if is_same_issuer => {
                let redeemed = oidc::redeem(provider, &flow, code, &self.key_sets).await;
                redeemed.map_err(|cause| self.unavailable(app, &flow.provider, cause))?
            }
            _ if callback.error == Some("unmet_authentication_requirements") => Err(Miss::TooWeak),
            _ => Err(Miss::Declined),
        };
        self.submit(
            app,
            hold,
            Submission::IdToken {
                flow: Box::new(flow),
                claims,
            },
        )
        .await
    }

    /// Passes a pending hold if the access token shows a step-up since it was made (RFC 9470).
    pub(crate) async fn submit_access_token(
        &self,
        app: &Arc<App>,
        hold: Hold,
        token: &Arc<Assurance>,
    ) -> Result<Hold, HoldError> {
        if hold.state(Time::now()) != State::Pending || !hold.offers(&AuthMethod::Token) {
            return Ok(hold);
        }
        let token = Arc::clone(token);
        let passed = self
            .write(app, &hold, move |verifier, tx, id| {
                verifier.check_access_token(tx, id, &token)
            })
            .await?;
        Ok(passed.unwrap_or(hold))
    }

    /// An OAuth client answers a challenge by sending its request again with a stepped-up token.
    /// That passes the hold which the first request made.
    pub(crate) async fn answer_challenge(
        &self,
        app: &Arc<App>,
        about: &Subject,
        fingerprint: [u8; 16],
        token: &Arc<Assurance>,
    ) -> Result<Option<Hold>, HoldError> {
        // The hold may have been made at another tier than this request has reached, so any tier counts.
        if !app.tiers.iter().any(|tier| token.has_acr(&tier.acr)) {
            return Ok(None);
        }
        let verifier = self.verifiers.of(app);
        let quota = about.quota();
        let token = Arc::clone(token);
        let passed = self.ledger.write(move |tx| {
            let same_requests = tx.holds_of_request(&quota, &fingerprint)?;
            let answered = same_requests.iter().find(|hold| {
                hold.state(tx.now) == State::Pending
                    && hold.offers(&AuthMethod::Token)
                    && token.is_stepped_up(&verifier.app, hold)
            });
            match answered {
                Some(hold) => verifier.check_access_token(tx, &hold.id, &token),
                None => Ok(None),
            }
        });
        passed.await
    }

    async fn write<T: Send + 'static>(
        &self,
        app: &Arc<App>,
        hold: &Hold,
        work: impl FnOnce(&Verifier, &mut Tx<'_>, &str) -> Result<T, HoldError> + Send + 'static,
    ) -> Result<T, HoldError> {
        let verifier = self.verifiers.of(app);
        let id = hold.id.clone();
        self.ledger.write(move |tx| work(&verifier, tx, &id)).await
    }

    fn unavailable(&self, app: &App, name: &str, Unavailable(cause): Unavailable) -> HoldError {
        self.verifiers
            .metrics
            .outside_calls
            .with([&app.name, name, "error"])
            .inc();
        tracing::warn!(
            provider = name,
            "the identity provider is unavailable: {}",
            printable(&cause, 300)
        );
        HoldError::IdentityProviderUnavailable
    }
}
