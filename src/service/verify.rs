//! Runs a step-up method's check inside the ledger's transaction, together with the counting of
//! failures and the spending of codes. So parallel guesses are counted one by one, and a code is
//! good once. The checks themselves are in `domain::factors`.

pub(crate) mod biometric;
mod challenges;
mod offer;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::engines::feedback;
use super::{HoldError, fraud};
use crate::domain::factors::oidc::{Assurance, Claims, Flow};
use crate::domain::factors::{Factors, codes, email, oidc, passkey, totp};
use crate::domain::hold::{self, Hold, Kind, State};
use crate::domain::lockout::LockoutState;
use crate::domain::proof::{Miss, Proof};
use crate::policy::App;
use crate::policy::methods::AuthMethod;
use crate::policy::signals::Severity;
use crate::store::ledger::attempts::{Attempt, AttemptResult};
use crate::store::{StoreError, Tx};
use crate::util::clock::DAY;
use crate::util::metrics::Metrics;

/// Unauthenticated callers together get this many times a user's own attempts, in a day.
const ANONYMOUS_SHARE: usize = 4;
const ANONYMOUS_FAILURES: &str = "failures";

/// What a person gives for a method.
pub(crate) enum Submission {
    Totp(String),
    Email(String),
    Recovery(String),
    Invitation(String),
    Password,
    Passkey(Value),
    IdToken {
        flow: Box<Flow>,
        claims: Result<Claims, Miss>,
    },
}

pub(crate) enum Attempted {
    Passed,
    Missed { miss: Miss, attempts_left: u32 },
}

/// Makes a [`Verifier`] for any app.
#[derive(Clone)]
pub(crate) struct Verifiers {
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) has_mail: bool,
}

/// What a check needs to know besides the ledger. It moves to the ledger's thread.
#[derive(Clone)]
pub(crate) struct Verifier {
    pub(crate) app: Arc<App>,
    metrics: Arc<Metrics>,
    has_mail: bool,
}

impl Verifiers {
    pub(crate) fn of(&self, app: &Arc<App>) -> Verifier {
        Verifier::new(app, &self.metrics, self.has_mail)
    }
}

impl Submission {
    fn method(&self) -> AuthMethod {
        match self {
            Self::Totp(_) => AuthMethod::Totp,
            Self::Email(_) => AuthMethod::Email,
            Self::Recovery(_) => AuthMethod::Recovery,
            Self::Invitation(_) => AuthMethod::Invitation,
            Self::Password => AuthMethod::Password,
            Self::Passkey(_) => AuthMethod::Passkey,
            Self::IdToken { flow, .. } => AuthMethod::Provider(flow.provider.clone()),
        }
    }

    fn check(
        self,
        tx: &Tx<'_>,
        app: &App,
        hold: &mut Hold,
        factors: &mut Factors,
    ) -> Result<Proof, Miss> {
        match self {
            Self::Totp(code) => totp::check(hold, factors, &code, tx.now),
            Self::Email(code) => email::check(tx.vault, hold, factors, &code, tx.now),
            Self::Recovery(code) => codes::check_recovery(tx.vault, hold, factors, &code),
            Self::Invitation(code) => codes::check_invitation(tx.vault, hold, factors, &code),
            Self::Password => Ok(codes::check_password(hold)),
            Self::Passkey(assertion) => passkey::check(app, hold, factors, assertion),
            Self::IdToken { flow, claims } => {
                oidc::check_id_token(app, hold, factors, &flow, claims, tx.now)
            }
        }
    }
}

impl Verifier {
    pub(crate) fn new(app: &Arc<App>, metrics: &Arc<Metrics>, has_mail: bool) -> Self {
        Self {
            app: Arc::clone(app),
            metrics: Arc::clone(metrics),
            has_mail,
        }
    }

    /// The time left of a lockout that stops this hold from being verified or released.
    pub(crate) fn lockout(
        &self,
        tx: &mut Tx<'_>,
        about: &hold::Subject,
    ) -> Result<Option<Duration>, StoreError> {
        let own = tx
            .lockout_state(&about.app, &about.account())?
            .flags
            .lockout(tx.now);
        if about.kind != Kind::Anonymous || about.is_known_device {
            return Ok(own);
        }
        let guesses = tx
            .lockout_state(&about.app, &hold::anonymous_account(&about.user))?
            .used(ANONYMOUS_FAILURES, tx.now);
        Ok(own.or((guesses >= self.max_anonymous_failures()).then_some(DAY)))
    }

    fn max_anonymous_failures(&self) -> usize {
        self.app.step_up.attempts.max as usize * ANONYMOUS_SHARE
    }

    /// Loads a pending hold whose owner may try `method` now.
    fn begin(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        method: &AuthMethod,
    ) -> Result<(Hold, Factors), HoldError> {
        let (hold, factors) = self.load(tx, id, method)?;
        Ok((hold, factors.unwrap_or_default()))
    }

    fn load(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        method: &AuthMethod,
    ) -> Result<(Hold, Option<Factors>), HoldError> {
        let mut hold = tx.hold(id)?.ok_or(HoldError::Missing)?;
        if let Some(wait) = self.lockout(tx, &hold.about)? {
            return Err(HoldError::Locked(wait));
        }
        let factors = self.offer(tx, &mut hold)?;
        match hold.state(tx.now) {
            State::Pending if hold.offers(method) => Ok((hold, factors)),
            State::Pending => Err(HoldError::NotOffered),
            state => Err(HoldError::State(state)),
        }
    }

    /// Runs one check of one method, and records what came of it.
    pub(crate) fn attempt(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        submission: Submission,
    ) -> Result<Attempted, HoldError> {
        let method = submission.method();
        let (mut hold, stored) = self.load(tx, id, &method)?;
        let has_record = stored.is_some();
        let mut factors = stored.unwrap_or_default();
        let attempted = match submission.check(tx, &self.app, &mut hold, &mut factors) {
            Ok(proof) => {
                // A name that nobody has enrolled gets no record by passing a check.
                if has_record {
                    tx.save_factors(&hold.about.app, &hold.about.user, &factors)?;
                }
                self.accept(tx, &mut hold, proof, Value::Null)?;
                Attempted::Passed
            }
            Err(miss) => {
                let attempts_left = match miss.counts() {
                    true => self.count_failure(tx, &hold, method.name())?,
                    false => self.app.step_up.attempts.max,
                };
                self.record(
                    tx,
                    &hold,
                    method.name(),
                    AttemptResult::Failed,
                    Some(miss.code()),
                    Value::Null,
                )?;
                Attempted::Missed {
                    miss,
                    attempts_left,
                }
            }
        };
        tx.save_hold(&hold)?;
        Ok(attempted)
    }

    /// Passes the hold if the token is stepped up. Within the allowance for clocks, one
    /// authentication could seem to follow several holds, so it is spent on the first.
    pub(crate) fn check_access_token(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        token: &Assurance,
    ) -> Result<Option<Hold>, HoldError> {
        let (mut hold, _) = self.begin(tx, id, &AuthMethod::Token)?;
        let Some(proof) = token.prove(&self.app, &hold) else {
            return Ok(None);
        };
        let now = tx.now;
        let name = format!("auth_time {}", token.time.unwrap_or_default().0);
        let spend = |state: &mut LockoutState| state.take(&name, 1, DAY, now);
        if tx
            .change_lockout_state(&hold.about.app, &hold.about.user, spend)?
            .is_err()
        {
            return Ok(None);
        }
        self.accept(tx, &mut hold, proof, Value::Null)?;
        tx.save_hold(&hold)?;
        Ok(Some(hold))
    }

    fn accept(
        &self,
        tx: &mut Tx<'_>,
        hold: &mut Hold,
        proof: Proof,
        evidence: Value,
    ) -> Result<(), HoldError> {
        let method = proof.method().name().to_owned();
        hold.pass(proof, tx.now).map_err(HoldError::State)?;
        hold.last_revocation = Some(tx.last_revocation(&hold.about.app, &hold.about.user)?);
        tx.change_lockout_state(&hold.about.app, &hold.about.account(), |lockout_state| {
            lockout_state.succeed(&method)
        })?;
        Ok(self.record(tx, hold, &method, AttemptResult::Passed, None, evidence)?)
    }

    /// Gives the attempts that are left.
    fn count_failure(&self, tx: &mut Tx<'_>, hold: &Hold, method: &str) -> Result<u32, StoreError> {
        let (about, now) = (&hold.about, tx.now);
        if about.kind == Kind::Anonymous && !about.is_known_device {
            let anonymous_account = hold::anonymous_account(&about.user);
            tx.change_lockout_state(&about.app, &anonymous_account, |all| {
                all.take(ANONYMOUS_FAILURES, self.max_anonymous_failures(), DAY, now)
                    .is_ok()
            })?;
        }
        let attempts = self.app.step_up.attempts;
        let left = tx.change_lockout_state(&about.app, &about.account(), |lockout_state| {
            lockout_state.fail(method, attempts, now)
        })?;
        if left == 0 && about.kind != Kind::Anonymous {
            let evidence = json!({"method": method, "failures": attempts.max, "seconds": attempts.lockout.as_secs()});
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
        evidence: Value,
    ) -> Result<(), StoreError> {
        let about = &hold.about;
        self.metrics
            .step_ups
            .with([&about.app, method, result.name()])
            .inc();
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
