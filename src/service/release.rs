//! The ledger's side of a release: claiming a hold, and recording what came of the claim.
//!
//! ```text
//! message → claim ─┬ complete     the app answered
//!                  ├ give_back    no byte was sent
//!                  └ (nothing)    the outcome stays unknown
//! ```

use std::sync::Arc;

use super::decide::{Approval, Counted, Decider, Recheck, RequestFacts};
use super::identity::Unidentified;
use super::verify::{Verifier, Verifiers};
use super::{HoldError, select};
use crate::domain::hold::{Hold, Kind, Permit, Sent, State};
use crate::domain::risk::{Decision, RouteMatch};
use crate::policy::App;
use crate::store::ledger::holds::Message;
use crate::store::ledger::sessions::{Session, SignInCookies};
use crate::store::{Ledger, StoreError, Tx};
use crate::util::clock::{DAY, Time};

#[derive(Clone)]
pub(crate) struct Releaser {
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) decider: Decider,
    pub(crate) verifiers: Verifiers,
}

/// A hold that is marked `outcome_unknown`, and whose bytes are now only here.
pub(crate) struct Claim {
    pub(crate) hold: Hold,
    message: Message,
    counted: Counted,
}

/// Why a claimed hold is not sent after all.
enum Unsent {
    Denied(String),
    NeedsReview(String),
    /// It stays verified.
    Postponed,
}

impl Releaser {
    /// The held bytes.
    pub(crate) async fn message(&self, hold: &Hold) -> Result<Message, HoldError> {
        let id = hold.id.clone();
        match self
            .ledger
            .read(move |tx| Ok((tx.message(&id)?, tx.hold(&id)?)))
            .await?
        {
            (Some(message), _) => Ok(message),
            (None, Some(hold)) => Err(hold.state(Time::now()).into()),
            (None, None) => Err(HoldError::Missing),
        }
    }

    /// Claims a verified hold, durably, and checks it against the rules that no approval overrides.
    pub(crate) async fn claim(
        &self,
        app: &Arc<App>,
        id: &str,
        message: Message,
        matches: &[RouteMatch<'_>],
    ) -> Result<(Claim, Permit), HoldError> {
        let id = id.to_owned();
        let verifier = self.verifiers.of(app);
        let (hold, permit) = self
            .ledger
            .write(move |tx| claim_in(tx, &verifier, &id))
            .await?;

        let facts = RequestFacts::of_hold(&hold, Time::now());
        let (why, error) = match self
            .decider
            .recheck(app, &facts, matches, Approval::of(&hold))
            .await
        {
            Ok(Recheck::Send(counted)) => {
                return Ok((
                    Claim {
                        hold,
                        message,
                        counted,
                    },
                    permit,
                ));
            }
            Ok(Recheck::Deny(decision)) => (Unsent::Denied(cause(&decision)), HoldError::Denied),
            Ok(Recheck::Review(decision)) => (
                Unsent::NeedsReview(cause(&decision)),
                State::InReview.into(),
            ),
            Err(error) => (Unsent::Postponed, error.into()),
        };
        self.withdraw(app, hold, permit, message, why).await?;
        Err(error)
    }

    /// For a claim of which no byte was sent. The hold is verified again, unless this fails.
    pub(crate) async fn give_back(
        &self,
        app: &App,
        claim: Claim,
        permit: Permit,
    ) -> Result<(), HoldError> {
        self.decider.refund(claim.counted).await;
        self.withdraw(app, claim.hold, permit, claim.message, Unsent::Postponed)
            .await
    }

    /// Fails if the hold has ended otherwise than `why` says.
    async fn withdraw(
        &self,
        app: &App,
        mut hold: Hold,
        permit: Permit,
        message: Message,
        why: Unsent,
    ) -> Result<(), HoldError> {
        let review_time = app.step_up.hold.review_expires;
        let withdrawn = self.ledger.write(move |tx| {
            hold.unsent(permit, tx.now);
            let flags = tx.lockout_state(&hold.about.app, &hold.about.user)?.flags;
            let changed = match why {
                // A revocation could not cancel the hold while it was claimed.
                _ if hold.is_revoked(flags) => {
                    hold.cancel("revoked", tx.now).and(Err(State::Cancelled))
                }
                Unsent::Denied(cause) => hold.fail(&cause, tx.now),
                Unsent::NeedsReview(cause) => hold.refer(&cause, review_time, tx.now),
                Unsent::Postponed => Ok(()),
            };
            tx.keep_message(&hold.id, &message)?;
            tx.save_hold(&hold)?;
            Ok::<_, StoreError>(changed)
        });
        Ok(withdrawn.await??)
    }

    /// Marks the hold released. With `answer`, that is kept for the owner to collect.
    ///
    /// The app has acted, so its answer goes on even if this cannot be written.
    pub(crate) async fn complete(
        &self,
        claim: Claim,
        sent: Sent,
        status: u16,
        answer: Option<Message>,
    ) {
        let mut hold = claim.hold;
        let saved = self.ledger.write(move |tx| {
            hold.delivered(sent, status, tx.now);
            if let Some(answer) = answer {
                hold.notes.answer = Some(tx.now + DAY);
                tx.keep_answer(&hold.id, &answer, tx.now + DAY)?;
            }
            tx.save_hold(&hold)
        });
        if let Err(error) = saved.await {
            tracing::error!(%error, "a hold was delivered, but stays marked outcome_unknown");
        }
    }

    /// Releases a held sign-in, whose answer had this status, and makes its session a known one.
    pub(crate) async fn complete_sign_in(
        &self,
        app: &Arc<App>,
        id: &str,
        status: u16,
    ) -> Result<(), HoldError> {
        let lifetime = app.identity.lifetime();
        let id = id.to_owned();
        let verifier = self.verifiers.of(app);
        let released = self.ledger.write(move |tx| {
            let (mut hold, permit) = claim_in(tx, &verifier, &id)?;
            let about = &hold.about;
            let session = Session {
                user: about.user.as_str().into(),
                id: about.session,
                expires: tx.now + lifetime,
            };
            let lost = || StoreError::Damaged("a sign-in has lost its session".to_owned());
            let cookies = SignInCookies {
                session: hold.notes.session_cookie.ok_or_else(lost)?,
                credentials: hold.notes.credential_cookies.clone(),
                unlisted: hold.notes.unlisted_cookies.clone(),
            };
            if !tx.bind_sign_in(&about.app, &cookies, &session)? {
                return Err(Unidentified::Ambiguous.into());
            }
            hold.delivered(permit.spend(), status, tx.now);
            tx.save_hold(&hold)?;
            Ok::<_, HoldError>(hold)
        });
        let hold = released.await?;

        let facts = RequestFacts::of_hold(&hold, Time::now());
        let matches = [select::sign_in_match(app)];
        let rechecked = self
            .decider
            .recheck(app, &facts, &matches, Approval::of(&hold))
            .await;
        if !matches!(rechecked, Ok(Recheck::Send(_))) {
            tracing::warn!("a verified sign-in was not learned from");
        }
        Ok(())
    }

    /// Hands over the answer that [`Self::complete`] kept, once.
    pub(crate) async fn take_answer(&self, id: &str) -> Result<Message, HoldError> {
        let id = id.to_owned();
        let taken = self.ledger.write(move |tx| {
            let mut hold = tx.hold(&id)?.ok_or(HoldError::Missing)?;
            hold.notes.answer = None;
            tx.save_hold(&hold)?;
            tx.take_answer(&id)?
                .ok_or(HoldError::State(State::Released))
        });
        taken.await
    }

    /// Some of the verified holds that the gateway is to release by itself.
    pub(crate) async fn unattended(&self) -> Result<Vec<Hold>, StoreError> {
        self.ledger.read(|tx| tx.self_releasing()).await
    }
}

/// Lockout and sign-out are checked in the same step as the claim, so neither can slip past it.
fn claim_in(tx: &mut Tx<'_>, verifier: &Verifier, id: &str) -> Result<(Hold, Permit), HoldError> {
    let mut hold = tx.hold(id)?.ok_or(HoldError::Missing)?;
    let permit = hold.claim(tx.now)?;
    let about = &hold.about;
    if let Some(wait) = verifier.lockout(tx, about)? {
        return Err(HoldError::Locked(wait));
    }
    let needs_session = about.kind == Kind::Request
        && !about.is_unrecorded
        && verifier.app.identity.login().is_some();
    if needs_session && !tx.is_signed_in(&about.app, &about.user, about.session)? {
        return Err(Unidentified::Unknown.into());
    }
    tx.save_hold(&hold)?;
    Ok((hold, permit))
}

fn cause(decision: &Decision<'_>) -> String {
    let names: Vec<_> = decision
        .reasons
        .iter()
        .map(|reason| reason.name.as_str())
        .collect();
    format!("at release: {}", names.join(", "))
}
