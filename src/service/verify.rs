//! Step-up methods. Each checks what the person gave, and yields a [`Proof`] or a [`Miss`].
//!
//! The check runs inside the ledger's transaction, together with the counting of failures and the
//! spending of codes. So parallel guesses are counted one by one, and a code is good once.

pub(crate) mod biometric;
mod codes;
pub(crate) mod email;
pub(crate) mod factors;
mod offer;
pub(crate) mod oidc;
mod passkey;
pub(crate) mod totp;

use std::sync::Arc;
use std::time::Duration;

use self::factors::Factors;
use crate::domain::hold::{self, Hold, Kind, Passed, State};
use crate::policy::App;
use crate::policy::signals::Severity;
use crate::service::engines::feedback;
use crate::service::fraud;
use crate::store::ledger::attempts::{Attempt, AttemptResult};
use crate::store::{StoreError, Tx};
use crate::util::clock::{DAY, Time};
use crate::util::metrics::Metrics;

/// Strangers together get this many times a user's own attempts, in a day.
const STRANGERS_SHARE: usize = 4;
const STRANGERS_FAILURES: &str = "failures";

/// Shows that one method passed for one hold. Only this module can make one.
#[must_use]
pub(crate) struct Proof {
    hold: String,
    method: String,
    amr: Vec<String>,
    reference: Option<String>,
}

impl Proof {
    fn new(hold: &Hold, method: &str, amr: &[&str]) -> Self {
        let amr = amr.iter().map(|&value| value.to_owned()).collect();
        Self { hold: hold.id.clone(), method: method.to_owned(), amr, reference: None }
    }

    /// Nothing if it is for another hold.
    pub(crate) fn redeem(self, hold: &str, time: Time) -> Option<Passed> {
        let Self { method, amr, reference, .. } = self;
        (self.hold == hold).then_some(Passed { method, amr, time, reference })
    }

    #[cfg(test)]
    pub(crate) fn assumed(hold: &str, method: &str) -> Self {
        Self { hold: hold.to_owned(), method: method.to_owned(), amr: Vec::new(), reference: None }
    }
}

/// Why a check did not pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Miss {
    #[error("that code is not right")]
    WrongCode,
    #[error("that code has been used; wait for the next one")]
    UsedCode,
    #[error("that code has expired; ask for another")]
    ExpiredCode,
    #[error("the passkey was not accepted")]
    Passkey,
    #[error("the account has as many passkeys as it can")]
    TooManyPasskeys,
    #[error("the sign-in at the identity provider was not completed")]
    Declined,
    #[error("the identity provider's token is not valid for this request")]
    BadToken,
    #[error("the identity provider did not show a new authentication (`auth_time`)")]
    NotFresh,
    #[error("the authentication was not of the required level (`acr`)")]
    TooWeak,
    #[error("another user signed in at the identity provider")]
    OtherPerson,
}

impl Miss {
    pub(crate) fn code(self) -> &'static str {
        match self {
            Self::WrongCode => "wrong-code",
            Self::UsedCode => "used-code",
            Self::ExpiredCode => "expired-code",
            Self::Passkey => "passkey-refused",
            Self::TooManyPasskeys => "too-many-passkeys",
            Self::Declined => "sso-declined",
            Self::BadToken => "sso-invalid",
            Self::NotFresh => "sso-not-fresh",
            Self::TooWeak => "sso-too-weak",
            Self::OtherPerson => "sso-other-person",
        }
    }

    /// Whether it could have been a guess, and so uses up an attempt.
    pub(crate) fn counts(self) -> bool {
        matches!(self, Self::WrongCode | Self::Passkey | Self::OtherPerson)
    }
}

/// Why a check was not made.
#[derive(Debug)]
pub(crate) enum Blocked {
    Missing,
    Locked(Duration),
    State(State),
    NotOffered,
    TooOften(Duration),
    Store(StoreError),
}

impl From<StoreError> for Blocked {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// Nothing if the check passed. Otherwise why not, and the attempts that are left.
pub(crate) type Attempted = Option<(Miss, u32)>;

/// What a check needs to know besides the ledger. It moves to the ledger's thread.
#[derive(Clone)]
pub(crate) struct Verifier {
    pub(crate) app: Arc<App>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) has_mail: bool,
}

impl Verifier {
    pub(crate) fn new(app: &Arc<App>, metrics: &Arc<Metrics>, has_mail: bool) -> Self {
        Self { app: Arc::clone(app), metrics: Arc::clone(metrics), has_mail }
    }

    /// The time left of a lockout that stops this hold from being verified or released.
    pub(crate) fn lockout(&self, tx: &mut Tx<'_>, about: &hold::Subject) -> Result<Option<Duration>, StoreError> {
        let own = tx.standing(&about.app, &about.account())?.marks.lockout(tx.now);
        if about.kind != Kind::Anonymous || about.is_known_device {
            return Ok(own);
        }
        let guesses = tx.standing(&about.app, &hold::strangers(&about.user))?.used(STRANGERS_FAILURES, tx.now);
        Ok(own.or((guesses >= self.strangers_max()).then_some(DAY)))
    }

    fn strangers_max(&self) -> usize {
        self.app.step_up.attempts.max as usize * STRANGERS_SHARE
    }

    /// Loads a pending hold whose owner may try `method` now.
    pub(crate) fn begin(&self, tx: &mut Tx<'_>, id: &str, method: &str) -> Result<(Hold, Factors), Blocked> {
        self.load(tx, id, method).map(|(hold, listed)| (hold, listed.unwrap_or_default()))
    }

    fn load(&self, tx: &mut Tx<'_>, id: &str, method: &str) -> Result<(Hold, Option<Factors>), Blocked> {
        let mut hold = tx.hold(id)?.ok_or(Blocked::Missing)?;
        if let Some(wait) = self.lockout(tx, &hold.about)? {
            return Err(Blocked::Locked(wait));
        }
        let factors = self.offer(tx, &mut hold)?;
        match hold.state(tx.now) {
            State::Pending if hold.offers(method) => Ok((hold, factors)),
            State::Pending => Err(Blocked::NotOffered),
            state => Err(Blocked::State(state)),
        }
    }

    /// Runs one check of one method, and records what came of it.
    fn attempt(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        method: &str,
        check: impl FnOnce(&Tx<'_>, &mut Hold, &mut Factors) -> Result<Proof, Miss>,
    ) -> Result<Attempted, Blocked> {
        let (mut hold, listed) = self.load(tx, id, method)?;
        let (is_listed, mut factors) = (listed.is_some(), listed.unwrap_or_default());
        let miss = match check(tx, &mut hold, &mut factors) {
            Ok(proof) => {
                // A name that nobody has enrolled gets no record by passing a check.
                if is_listed {
                    tx.save_factors(&hold.about.app, &hold.about.user, &factors)?;
                }
                self.accept(tx, &mut hold, proof, serde_json::Value::Null)?;
                None
            }
            Err(miss) => {
                let left =
                    if miss.counts() { self.count_failure(tx, &hold, method)? } else { self.app.step_up.attempts.max };
                self.record(tx, &hold, method, AttemptResult::Failed, Some(miss.code()), serde_json::Value::Null)?;
                Some((miss, left))
            }
        };
        tx.save_hold(&hold)?;
        Ok(miss)
    }

    fn accept(
        &self,
        tx: &mut Tx<'_>,
        hold: &mut Hold,
        proof: Proof,
        evidence: serde_json::Value,
    ) -> Result<(), Blocked> {
        let method = proof.method.clone();
        hold.pass(proof, tx.now).map_err(Blocked::State)?;
        hold.last_revocation = Some(tx.last_revocation(&hold.about.app, &hold.about.user)?);
        tx.change_standing(&hold.about.app, &hold.about.account(), |standing| standing.succeed(&method))?;
        Ok(self.record(tx, hold, &method, AttemptResult::Passed, None, evidence)?)
    }

    /// Gives the attempts that are left.
    fn count_failure(&self, tx: &mut Tx<'_>, hold: &Hold, method: &str) -> Result<u32, StoreError> {
        let (about, now) = (&hold.about, tx.now);
        if about.kind == Kind::Anonymous && !about.is_known_device {
            let strangers = hold::strangers(&about.user);
            tx.change_standing(&about.app, &strangers, |all| {
                all.take(STRANGERS_FAILURES, self.strangers_max(), DAY, now).is_ok()
            })?;
        }
        let attempts = self.app.step_up.attempts;
        let left = tx.change_standing(&about.app, &about.account(), |standing| standing.fail(method, attempts, now))?;
        if left == 0 && about.kind != Kind::Anonymous {
            let evidence =
                serde_json::json!({"method": method, "failures": attempts.max, "seconds": attempts.lockout.as_secs()});
            fraud::raise(tx, &self.app, hold, "lockout", Severity::High, evidence)?;
        }
        Ok(left)
    }

    fn record(
        &self,
        tx: &mut Tx<'_>,
        hold: &Hold,
        method: &str,
        result: AttemptResult,
        reason: Option<&str>,
        evidence: serde_json::Value,
    ) -> Result<(), StoreError> {
        let about = &hold.about;
        self.metrics.step_ups.with([&about.app, method, result.name()]).inc();
        let mut attempt = Attempt {
            id: 0,
            time: tx.now,
            app: about.app.clone(),
            user: about.user.clone(),
            hold: hold.id.clone(),
            action: about.action.clone(),
            tier: about.tier.clone(),
            method: method.to_owned(),
            result,
            reason: reason.map(str::to_owned),
            policy: self.app.version.clone(),
            evidence,
        };
        tx.add_attempt(&mut attempt)?;
        fraud::attempted(tx, &attempt)?;
        feedback::attempted(tx, &self.app, hold, &attempt)
    }
}

/// A code as people type it: with spaces or dashes between groups, in any case.
fn tidy(code: &str) -> String {
    crate::util::text::fold(code).chars().filter(|c| !c.is_whitespace() && *c != '-').take(64).collect()
}
