//! Turns the decision on a biometric check into a proof, a retry, a review or a failure.

use serde_json::{Value, json};

use super::{MISSES, UNCERTAIN, email, load};
use crate::domain::biometric::check::{Check, CheckStage, Progress, Status};
use crate::domain::biometric::decide::{Cause, Decision, decide};
use crate::domain::biometric::evidence::Finding;
use crate::domain::factors::Factors;
use crate::domain::hold::{Hold, Kind};
use crate::policy::biometric::Provider;
use crate::policy::methods::AuthMethod;
use crate::policy::signals::Severity;
use crate::service::verify::Verifier;
use crate::service::{HoldError, fraud};
use crate::store::ledger::attempts::AttemptResult;
use crate::store::{StoreError, Tx};
use crate::util::clock::DAY;

/// The most misses, or uncertain results, that are remembered of one user.
const MAX_COUNT: usize = 128;

pub(crate) struct CheckResult {
    pub(crate) hold: Hold,
    pub(crate) decision: Decision,
    /// The user's factors, if an enrolment has added to them.
    pub(crate) enrolled: Option<Factors>,
    /// The code of a flag that points to an emulator.
    pub(crate) emulator: Option<String>,
}

/// One result on its way into the ledger.
struct Settlement<'a> {
    check: Check,
    hold: Hold,
    finding: &'a Finding,
    /// The user's checks in a row that had not passed before this one.
    misses: usize,
}

impl Verifier {
    /// `None` if the result changes nothing.
    pub(crate) fn settle_check(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        provider: &Provider,
        finding: &Finding,
    ) -> Result<Option<CheckResult>, StoreError> {
        let Some((check, hold)) =
            load(tx, id)?.filter(|(check, _)| check.stage != CheckStage::Closed)
        else {
            return Ok(None);
        };
        let misses = tx
            .lockout_state(&check.app, &hold.about.account())?
            .used(MISSES, tx.now);
        let mut decision = decide(&finding.evidence, &check.rules, misses);
        let mut settlement = Settlement {
            check,
            hold,
            finding,
            misses,
        };
        let mut enrolled = None;
        if settlement.check.stage == CheckStage::Watched {
            let Decision::Fail(cause) = decision else {
                settlement.close(tx, CheckStage::Watched)?;
                return Ok(None);
            };
            self.revoke_pass(tx, &mut settlement, cause)?;
        } else {
            (decision, enrolled) = self.apply(tx, &mut settlement, provider, decision)?;
        }
        let is_accepted = matches!(decision, Decision::Pass | Decision::Review(_))
            && !settlement.check.is_enrolment;
        let is_watched = is_accepted && settlement.check.session.is_some();
        settlement.close(
            tx,
            if is_watched {
                CheckStage::Watched
            } else {
                CheckStage::Closed
            },
        )?;
        let emulator = finding
            .evidence
            .flags
            .iter()
            .find(|flag| flag.is_emulator)
            .map(|flag| flag.code.clone());
        Ok(Some(CheckResult {
            hold: settlement.hold,
            decision,
            enrolled,
            emulator,
        }))
    }

    /// Returns the decision as it took effect: one that no longer can is void.
    fn apply(
        &self,
        tx: &mut Tx<'_>,
        settlement: &mut Settlement<'_>,
        provider: &Provider,
        decision: Decision,
    ) -> Result<(Decision, Option<Factors>), StoreError> {
        let factors = self.current_factors(tx, settlement, provider)?;
        let mut enrolled = None;
        let decision = match (decision, factors) {
            (Decision::Fail(_), _) => decision,
            (_, None) => Decision::Void,
            (Decision::Pass, Some(factors)) if settlement.check.is_enrolment => {
                enrolled = self.enrol(tx, settlement, factors)?;
                if enrolled.is_some() {
                    decision
                } else {
                    Decision::Void
                }
            }
            // Nobody reviews an enrolment, and a poor one locks nobody out.
            (Decision::Review(cause) | Decision::Exhausted(cause), _)
                if settlement.check.is_enrolment =>
            {
                Decision::Retry(cause)
            }
            _ => decision,
        };
        match decision {
            Decision::Pass if settlement.check.is_enrolment => {}
            Decision::Pass => self.pass(tx, settlement)?,
            Decision::Void => {
                self.record_attempt(tx, settlement, AttemptResult::Retry, "interrupted")?
            }
            Decision::Retry(cause) if settlement.check.is_enrolment => {
                self.record_attempt(tx, settlement, AttemptResult::Retry, cause.name())?
            }
            _ => self.miss(tx, settlement, decision)?,
        }
        settlement.update_progress(decision);
        tx.save_hold(&settlement.hold)?;
        Ok((decision, enrolled))
    }

    /// The user's factors, if the hold still waits for this check and they are what it began with.
    fn current_factors(
        &self,
        tx: &mut Tx<'_>,
        settlement: &mut Settlement<'_>,
        provider: &Provider,
    ) -> Result<Option<Factors>, StoreError> {
        let check = &settlement.check;
        let (hold, factors) = match self.admit(tx, &check.hold, &check.provider, check.is_enrolment)
        {
            Ok(admitted) => admitted,
            Err(HoldError::Store(error)) => return Err(error),
            Err(_) => return Ok(None),
        };
        settlement.hold = hold;
        let is_same = provider.reference(&check.provider, &factors) == check.reference
            && email(provider, &factors) == check.email;
        Ok((check.is_enrolment || is_same).then_some(factors))
    }

    fn pass(&self, tx: &mut Tx<'_>, settlement: &mut Settlement<'_>) -> Result<(), StoreError> {
        let check = &settlement.check;
        let Some(proof) = check.prove(&settlement.hold, settlement.finding) else {
            return Ok(());
        };
        let record = settlement.record();
        tx.change_lockout_state(
            &check.app,
            &settlement.hold.about.account(),
            |lockout_state| lockout_state.clear(MISSES),
        )?;
        match self.accept(tx, &mut settlement.hold, proof, record) {
            Err(HoldError::Store(error)) => Err(error),
            // The hold was found pending in this same transaction.
            Ok(()) | Err(_) => Ok(()),
        }
    }

    fn enrol(
        &self,
        tx: &mut Tx<'_>,
        settlement: &Settlement<'_>,
        mut factors: Factors,
    ) -> Result<Option<Factors>, StoreError> {
        let Check {
            app,
            user,
            provider,
            ..
        } = &settlement.check;
        let Some(subject) = &settlement.finding.subject else {
            return Ok(None);
        };
        factors
            .provider_ids
            .insert(provider.clone(), subject.clone());
        tx.save_factors(app, user, &factors)?;
        let change = format!(
            "enrolled with {provider}, having consented at {}",
            settlement.check.created
        );
        fraud::factors_changed(tx, &self.app, user, user, &change)?;
        Ok(Some(factors))
    }

    fn miss(
        &self,
        tx: &mut Tx<'_>,
        settlement: &mut Settlement<'_>,
        decision: Decision,
    ) -> Result<(), StoreError> {
        let Some(cause) = decision.cause() else {
            return Ok(());
        };
        let now = tx.now;
        let summary = format!("{}: {}", settlement.check.provider, cause.name());
        // A hold that has already ended stays as it is, and the result still counts.
        let _ = match decision {
            Decision::Review(_) => {
                settlement
                    .hold
                    .refer(&summary, self.app.step_up.hold.review_expires, now)
            }
            Decision::Fail(Cause::Denied) => settlement.hold.cancel("not_me", now),
            Decision::Fail(_) => settlement.hold.fail(&summary, now),
            _ => Ok(()),
        };
        let result = match decision {
            Decision::Review(_) => AttemptResult::Review,
            Decision::Fail(_) | Decision::Exhausted(_) => AttemptResult::Failed,
            _ => AttemptResult::Retry,
        };
        // First, so that the engines hear of a lockout along with the attempt.
        if cause != Cause::Denied {
            self.count_miss(tx, settlement, cause, result)?;
        }
        self.record_attempt(tx, settlement, result, cause.name())?;
        if cause.raises_event() {
            self.raise_event(tx, settlement, cause)
        } else {
            Ok(())
        }
    }

    fn count_miss(
        &self,
        tx: &mut Tx<'_>,
        settlement: &Settlement<'_>,
        cause: Cause,
        result: AttemptResult,
    ) -> Result<(), StoreError> {
        let Settlement { check, hold, .. } = settlement;
        let now = tx.now;
        let has_failed = result == AttemptResult::Failed;
        let was_locked = has_failed && self.count_failure(tx, hold, &check.provider)? == 0;
        let locks = has_failed && settlement.misses >= check.rules.retries;
        let lockout = self.app.step_up.attempts.lockout;
        let uncertain =
            tx.change_lockout_state(&check.app, &hold.about.account(), |lockout_state| {
                let _ = lockout_state.take(MISSES, MAX_COUNT, DAY, now);
                if locks {
                    lockout_state.lock(lockout, now);
                    lockout_state.clear(MISSES);
                }
                let is_counted = cause.is_uncertain()
                    && lockout_state.take(UNCERTAIN, MAX_COUNT, DAY, now).is_ok();
                is_counted.then(|| lockout_state.used(UNCERTAIN, now))
            })?;
        if locks && !was_locked && hold.about.kind != Kind::Anonymous {
            let evidence = json!({"method": check.provider, "failures": settlement.misses + 1, "seconds": lockout.as_secs()});
            fraud::raise(tx, &self.app, hold, "lockout", Severity::High, evidence)?;
        }
        if uncertain.is_some_and(|count| count.is_multiple_of(check.rules.escalate_after)) {
            fraud::raise(
                tx,
                &self.app,
                hold,
                "uncertain_biometrics",
                Severity::High,
                settlement.record(),
            )?;
        }
        Ok(())
    }

    fn raise_event(
        &self,
        tx: &mut Tx<'_>,
        settlement: &Settlement<'_>,
        cause: Cause,
    ) -> Result<(), StoreError> {
        let Check {
            app,
            user,
            provider,
            ..
        } = &settlement.check;
        // Whoever was filmed is now the reference, and would pass the next check.
        if cause == Cause::Enrolled
            && let Some(mut factors) = tx.factors(app, user)?
        {
            factors.provider_ids.remove(provider);
            tx.save_factors(app, user, &factors)?;
            fraud::factors_changed(
                tx,
                &self.app,
                user,
                provider,
                &format!("removed {provider}, which enrolled a new face"),
            )?;
        }
        let severity = if cause == Cause::Deepfake {
            Severity::Critical
        } else {
            Severity::High
        };
        fraud::raise(
            tx,
            &self.app,
            &settlement.hold,
            cause.name(),
            severity,
            settlement.record(),
        )
    }

    /// Takes back a pass that a later analysis contradicts.
    fn revoke_pass(
        &self,
        tx: &mut Tx<'_>,
        settlement: &mut Settlement<'_>,
        cause: Cause,
    ) -> Result<(), StoreError> {
        let summary = format!(
            "{}: {}, found later",
            settlement.check.provider,
            cause.name()
        );
        if settlement.hold.fail(&summary, tx.now).is_ok() {
            settlement.update_progress(Decision::Fail(cause));
            tx.save_hold(&settlement.hold)?;
        }
        tx.revoke(&settlement.check.app, &settlement.check.user, &summary)?;
        self.record_attempt(tx, settlement, AttemptResult::Failed, cause.name())?;
        self.raise_event(tx, settlement, cause)
    }

    fn record_attempt(
        &self,
        tx: &mut Tx<'_>,
        settlement: &Settlement<'_>,
        result: AttemptResult,
        reason: &str,
    ) -> Result<(), StoreError> {
        self.record(
            tx,
            &settlement.hold,
            &settlement.check.provider,
            result,
            Some(reason),
            settlement.record(),
        )
    }
}

impl Settlement<'_> {
    /// What the operator is shown of the attempt.
    fn record(&self) -> Value {
        let check = &self.check;
        let evidence = &self.finding.evidence;
        let fallback: Vec<_> = self
            .hold
            .about
            .verify
            .iter()
            .map(AuthMethod::name)
            .filter(|method| **method != check.provider)
            .collect();
        json!({
            "provider": check.provider,
            "session": self.finding.verification.as_ref().or(check.session.as_ref()),
            "found": evidence,
            "is_late": check.stage == CheckStage::Watched,
            "retry_count": self.misses,
            "rules": check.rules,
            "versions": check.rules.versions(evidence.model.as_deref(), &fallback),
            "fallback": fallback,
        })
    }

    fn update_progress(&mut self, decision: Decision) {
        let (status, guidance) = match decision {
            Decision::Pass => (Status::Passed, None),
            Decision::Void => (Status::Retry, Some("check-interrupted")),
            Decision::Retry(cause) => (Status::Retry, Some(cause.guidance())),
            Decision::Review(_) => (Status::Review, None),
            Decision::Fail(cause) => (Status::Failed, Some(cause.guidance())),
            Decision::Exhausted(_) => (Status::Failed, Some("check-exhausted")),
        };
        let guidance = guidance.map(str::to_owned);
        let misses = if decision.cause().is_some() {
            self.misses + 1
        } else {
            0
        };
        Progress {
            guidance,
            misses,
            ..Progress::new(&self.check, status)
        }
        .attach_to(&mut self.hold);
    }

    /// Polling goes on only while an analysis is outstanding.
    fn close(&mut self, tx: &mut Tx<'_>, stage: CheckStage) -> Result<(), StoreError> {
        let check = &mut self.check;
        check.due = (stage == CheckStage::Watched && self.finding.is_provisional)
            .then(|| check.next_poll(tx.now));
        check.stage = stage;
        check.launch = None;
        check.callback = None;
        tx.save_check(check)
    }
}
