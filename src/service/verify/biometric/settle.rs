//! Turns the decision on a biometric check into a proof, a retry, a review or a failure.

use serde_json::{Value, json};

use super::{MISSES, UNCERTAIN, email, load};
use crate::domain::hold::{Hold, Kind};
use crate::policy::signals::Severity;
use crate::providers::biometric::Provider;
use crate::providers::biometric::check::{Check, Progress, Stage, Status};
use crate::providers::biometric::decide::{Cause, Decision, decide};
use crate::providers::biometric::evidence::{Finding, Match};
use crate::service::fraud;
use crate::service::verify::factors::Factors;
use crate::service::verify::{Blocked, Proof, Verifier};
use crate::store::ledger::attempts::AttemptResult;
use crate::store::{StoreError, Tx};
use crate::util::clock::DAY;

/// The most misses, or uncertain results, that are remembered of one user.
const MAX_COUNT: usize = 128;

pub(crate) struct Settled {
    pub(crate) hold: Hold,
    pub(crate) decision: Decision,
    /// The user's factors, if an enrolment has added to them.
    pub(crate) enrolled: Option<Factors>,
    /// The code of a flag that points to an emulator.
    pub(crate) emulator: Option<String>,
}

/// One result on its way into the ledger.
struct Case<'a> {
    check: Check,
    hold: Hold,
    finding: &'a Finding,
    /// The user's checks in a row that had not passed before this one.
    misses: usize,
}

impl Verifier {
    /// Nothing if the result is no news.
    pub(crate) fn settle_check(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        provider: &Provider,
        finding: &Finding,
    ) -> Result<Option<Settled>, StoreError> {
        let Some((check, hold)) = load(tx, id)?.filter(|(check, _)| check.stage != Stage::Closed) else {
            return Ok(None);
        };
        let misses = tx.standing(&check.app, &hold.about.account())?.used(MISSES, tx.now);
        let mut decision = decide(&finding.evidence, &check.rules, misses);
        let mut case = Case { check, hold, finding, misses };
        let mut enrolled = None;
        if case.check.stage == Stage::Watched {
            if !self.reconsider(tx, &mut case, decision)? {
                return Ok(None);
            }
        } else {
            (decision, enrolled) = self.apply(tx, &mut case, provider, decision)?;
        }
        let is_standing = matches!(decision, Decision::Pass | Decision::Review(_)) && !case.check.is_enrolment;
        let is_watched = is_standing && case.check.session.is_some();
        case.close(tx, if is_watched { Stage::Watched } else { Stage::Closed })?;
        let emulator = finding.evidence.flags.iter().find(|flag| flag.is_emulator).map(|flag| flag.code.clone());
        Ok(Some(Settled { hold: case.hold, decision, enrolled, emulator }))
    }

    /// Gives the decision as it took effect: one that no longer can is void.
    fn apply(
        &self,
        tx: &mut Tx<'_>,
        case: &mut Case<'_>,
        provider: &Provider,
        decision: Decision,
    ) -> Result<(Decision, Option<Factors>), StoreError> {
        let factors = self.current(tx, case, provider)?;
        let mut enrolled = None;
        let decision = match (decision, factors) {
            (Decision::Fail(_), _) => decision,
            (_, None) => Decision::Void,
            (Decision::Pass, Some(factors)) if case.check.is_enrolment => {
                enrolled = self.enrol(tx, case, factors)?;
                if enrolled.is_some() { decision } else { Decision::Void }
            }
            // Nobody reviews an enrolment, and a poor one locks nobody out.
            (Decision::Review(cause) | Decision::Exhausted(cause), _) if case.check.is_enrolment => {
                Decision::Retry(cause)
            }
            _ => decision,
        };
        match decision {
            Decision::Pass if case.check.is_enrolment => {}
            Decision::Pass => self.pass(tx, case)?,
            Decision::Void => self.note(tx, case, AttemptResult::Retry, "interrupted")?,
            Decision::Retry(cause) if case.check.is_enrolment => {
                self.note(tx, case, AttemptResult::Retry, cause.name())?
            }
            _ => self.miss(tx, case, decision)?,
        }
        case.show(decision);
        tx.save_hold(&case.hold).map(|()| (decision, enrolled))
    }

    /// The user's factors, if the hold still waits for this check and they are what it began with.
    fn current(
        &self,
        tx: &mut Tx<'_>,
        case: &mut Case<'_>,
        provider: &Provider,
    ) -> Result<Option<Factors>, StoreError> {
        let check = &case.check;
        let (hold, factors) = match self.admit(tx, &check.hold, &check.provider, check.is_enrolment) {
            Ok(admitted) => admitted,
            Err(Blocked::Store(error)) => return Err(error),
            Err(_) => return Ok(None),
        };
        case.hold = hold;
        let is_same = provider.reference(&check.provider, &factors) == check.reference
            && email(provider, &factors) == check.email;
        Ok((check.is_enrolment || is_same).then_some(factors))
    }

    fn pass(&self, tx: &mut Tx<'_>, case: &mut Case<'_>) -> Result<(), StoreError> {
        let (check, finding) = (&case.check, case.finding);
        let is_matched = check.reference.is_some() && finding.evidence.face != Match::NotAsked;
        let amr: Vec<_> =
            [if is_matched { "face" } else { "user" }].into_iter().chain(finding.has_code.then_some("otp")).collect();
        let reference = finding.verification.clone().or_else(|| check.session.clone());
        let (proof, record) = (Proof { reference, ..Proof::new(&case.hold, &check.provider, &amr) }, case.record());
        tx.change_standing(&check.app, &case.hold.about.account(), |standing| standing.clear(MISSES))?;
        match self.accept(tx, &mut case.hold, proof, record) {
            Err(Blocked::Store(error)) => Err(error),
            // The hold was found pending in this same transaction.
            Ok(()) | Err(_) => Ok(()),
        }
    }

    fn enrol(&self, tx: &mut Tx<'_>, case: &Case<'_>, mut factors: Factors) -> Result<Option<Factors>, StoreError> {
        let (Check { app, user, provider, .. }, Some(subject)) = (&case.check, &case.finding.subject) else {
            return Ok(None);
        };
        factors.provider_ids.insert(provider.clone(), subject.clone());
        tx.save_factors(app, user, &factors)?;
        let change = format!("enrolled with {provider}, having consented at {}", case.check.created);
        fraud::factors_changed(tx, &self.app, user, user, &change).map(|()| Some(factors))
    }

    fn miss(&self, tx: &mut Tx<'_>, case: &mut Case<'_>, decision: Decision) -> Result<(), StoreError> {
        let (Some(cause), now) = (decision.cause(), tx.now) else { return Ok(()) };
        let summary = format!("{}: {}", case.check.provider, cause.name());
        // A hold that has already ended stays as it is, and the result still counts.
        let (result, _) = match decision {
            Decision::Review(_) => {
                (AttemptResult::Review, case.hold.refer(&summary, self.app.step_up.hold.review_expires, now))
            }
            Decision::Fail(Cause::Denied) => (AttemptResult::Failed, case.hold.cancel("not_me", now)),
            Decision::Fail(_) => (AttemptResult::Failed, case.hold.fail(&summary, now)),
            Decision::Exhausted(_) => (AttemptResult::Failed, Ok(())),
            _ => (AttemptResult::Retry, Ok(())),
        };
        // First, so that the engines hear of a lockout along with the attempt.
        if cause != Cause::Denied {
            self.count_miss(tx, case, cause, result)?;
        }
        self.note(tx, case, result, cause.name())?;
        if cause.is_alarm() { self.alarm(tx, case, cause) } else { Ok(()) }
    }

    fn count_miss(
        &self,
        tx: &mut Tx<'_>,
        case: &Case<'_>,
        cause: Cause,
        result: AttemptResult,
    ) -> Result<(), StoreError> {
        let (Case { check, hold, .. }, now) = (case, tx.now);
        let has_failed = result == AttemptResult::Failed;
        let was_locked = has_failed && self.count_failure(tx, hold, &check.provider)? == 0;
        let (locks, lockout) = (has_failed && case.misses >= check.rules.retries, self.app.step_up.attempts.lockout);
        let uncertain = tx.change_standing(&check.app, &hold.about.account(), |standing| {
            let _ = standing.take(MISSES, MAX_COUNT, DAY, now);
            if locks {
                standing.lock(lockout, now);
                standing.clear(MISSES);
            }
            (cause.is_uncertain() && standing.take(UNCERTAIN, MAX_COUNT, DAY, now).is_ok())
                .then(|| standing.used(UNCERTAIN, now))
        })?;
        if locks && !was_locked && hold.about.kind != Kind::Anonymous {
            let evidence = json!({"method": check.provider, "failures": case.misses + 1, "seconds": lockout.as_secs()});
            fraud::raise(tx, &self.app, hold, "lockout", Severity::High, evidence)?;
        }
        if uncertain.is_some_and(|count| count.is_multiple_of(check.rules.escalate_after)) {
            fraud::raise(tx, &self.app, hold, "uncertain_biometrics", Severity::High, case.record())?;
        }
        Ok(())
    }

    fn alarm(&self, tx: &mut Tx<'_>, case: &Case<'_>, cause: Cause) -> Result<(), StoreError> {
        let Check { app, user, provider, .. } = &case.check;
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
        let severity = if cause == Cause::Deepfake { Severity::Critical } else { Severity::High };
        fraud::raise(tx, &self.app, &case.hold, cause.name(), severity, case.record())
    }

    /// Takes back a pass that a later analysis contradicts. Says whether it did.
    fn reconsider(&self, tx: &mut Tx<'_>, case: &mut Case<'_>, decision: Decision) -> Result<bool, StoreError> {
        let Decision::Fail(cause) = decision else { return case.close(tx, Stage::Watched).map(|()| false) };
        let summary = format!("{}: {}, found later", case.check.provider, cause.name());
        if case.hold.fail(&summary, tx.now).is_ok() {
            case.show(decision);
            tx.save_hold(&case.hold)?;
        }
        tx.revoke(&case.check.app, &case.check.user, &summary)?;
        self.note(tx, case, AttemptResult::Failed, cause.name())?;
        self.alarm(tx, case, cause).map(|()| true)
    }

    fn note(&self, tx: &mut Tx<'_>, case: &Case<'_>, result: AttemptResult, reason: &str) -> Result<(), StoreError> {
        self.record(tx, &case.hold, &case.check.provider, result, Some(reason), case.record())
    }
}

impl Case<'_> {
    /// What the operator is shown of the attempt.
    fn record(&self) -> Value {
        let (check, evidence) = (&self.check, &self.finding.evidence);
        let fallback: Vec<_> = self.hold.about.verify.iter().filter(|method| **method != check.provider).collect();
        json!({
            "provider": check.provider,
            "session": self.finding.verification.as_ref().or(check.session.as_ref()),
            "found": evidence,
            "is_late": check.stage == Stage::Watched,
            "retry_count": self.misses,
            "rules": check.rules,
            "versions": check.rules.versions(evidence.model.as_deref(), &fallback),
            "fallback": fallback,
        })
    }

    fn show(&mut self, decision: Decision) {
        let (status, guidance) = match decision {
            Decision::Pass => (Status::Passed, None),
            Decision::Void => (Status::Retry, Some("check-interrupted")),
            Decision::Retry(cause) => (Status::Retry, Some(cause.guidance())),
            Decision::Review(_) => (Status::Review, None),
            Decision::Fail(cause) => (Status::Failed, Some(cause.guidance())),
            Decision::Exhausted(_) => (Status::Failed, Some("check-exhausted")),
        };
        let (guidance, misses) = (guidance.map(str::to_owned), decision.cause().map_or(0, |_| self.misses + 1));
        Progress { guidance, misses, ..Progress::new(&self.check, status) }.show_on(&mut self.hold);
    }

    /// Polling goes on only while an analysis is outstanding.
    fn close(&mut self, tx: &mut Tx<'_>, stage: Stage) -> Result<(), StoreError> {
        let check = &mut self.check;
        check.due = (stage == Stage::Watched && self.finding.is_provisional).then(|| check.next_poll(tx.now));
        (check.stage, check.launch, check.told) = (stage, None, None);
        tx.save_check(check)
    }
}
