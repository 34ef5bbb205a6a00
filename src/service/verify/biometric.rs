//! A biometric check's life in the ledger. Each step is one transaction, so a result counts once
//! however often, and on however many nodes, it arrives.

mod enrolment;
mod settle;

pub(crate) use self::settle::CheckResult;
use super::Verifier;
use crate::domain::biometric::check::{Check, CheckStage, Launch, Progress, Status};
use crate::domain::biometric::rules::Rules;
use crate::domain::factors::Factors;
use crate::domain::hold::{self, Hold, Kind, State, Subject};
use crate::policy::biometric::overrides::{Level, LivenessMethod};
use crate::policy::biometric::{Provider, Vendor};
use crate::policy::methods::AuthMethod;
use crate::service::HoldError;
use crate::service::biometric::BiometricError;
use crate::store::{StoreError, Tx};
use crate::util::clock::HOUR;
use crate::util::crypto;

/// Counters in a user's lockout state. They span providers, so that switching resets nothing.
const MISSES: &str = "biometric misses";
const UNCERTAIN: &str = "biometric uncertain";

impl Verifier {
    /// Returns the check that is already waiting, or else records a new one, with no launch yet.
    pub(crate) fn open_check(
        &self,
        tx: &mut Tx<'_>,
        hold: &str,
        name: &str,
        provider: &Provider,
        is_enrolment: bool,
    ) -> Result<Check, BiometricError> {
        let (mut hold, factors) = self.admit(tx, hold, name, is_enrolment)?;
        // That someone is present is no reason to hand over an account or its factors.
        let needs_identity =
            !is_enrolment && matches!(hold.about.kind, Kind::Account | Kind::Anonymous);
        if needs_identity && !provider.identifies(name, &factors) {
            return Err(HoldError::NotOffered.into());
        }
        let waiting = tx
            .latest_check(&hold.id, name)?
            .filter(|it| it.is_waiting(tx.now) && it.is_enrolment == is_enrolment);
        if let Some(check) = waiting {
            Progress::new(&check, Status::Open).attach_to(&mut hold);
            tx.save_hold(&hold)?;
            return Ok(check);
        }
        let about = &hold.about;
        let now = tx.now;
        tx.change_lockout_state(&about.app, &quota_owner(about), |it| {
            it.take(&starts_counter(name), provider.max_starts, HOUR, now)
        })?
        .map_err(HoldError::TooOften)?;
        let rules = Rules::of(&self.app, about);
        let lockout_state = tx.lockout_state(&about.app, &about.account())?;
        let is_doubted = rules.level >= Level::High
            && lockout_state.used(MISSES, now) > 0
            && lockout_state.used(UNCERTAIN, now) > 0;
        let check = Check {
            id: crypto::random_id(),
            app: about.app.clone(),
            user: about.user.clone(),
            provider: name.to_owned(),
            hold: hold.id.clone(),
            is_enrolment,
            stage: CheckStage::Open,
            created: now,
            method: if is_doubted {
                rules.method.max(LivenessMethod::Active)
            } else {
                rules.method
            },
            rules,
            reference: if is_enrolment {
                None
            } else {
                provider.reference(name, &factors)
            },
            email: email(provider, &factors),
            secret: crypto::random_id(),
            session: None,
            launch: None,
            callback: None,
            seen_webhooks: Vec::new(),
            due: None,
        };
        tx.save_check(&check)?;
        Ok(check)
    }

    /// A check needs a pending hold that offers it, and an enrolment an unlocked account page.
    fn admit(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        name: &str,
        is_enrolment: bool,
    ) -> Result<(Hold, Factors), HoldError> {
        if !is_enrolment {
            return self.begin(tx, id, &AuthMethod::Provider(name.to_owned()));
        }
        let hold = tx
            .hold(id)?
            .filter(|hold| hold.about.kind == Kind::Account)
            .ok_or(HoldError::Missing)?;
        if let Some(wait) = self.lockout(tx, &hold.about)? {
            return Err(HoldError::Locked(wait));
        }
        let state = hold.state(tx.now);
        if state != State::Verified {
            return Err(HoldError::State(state));
        }
        let factors = tx
            .factors(&hold.about.app, &hold.about.user)?
            .unwrap_or_default();
        Ok((hold, factors))
    }

    /// Records the vendor's answer to a start. `was_early` says that a webhook has come already.
    pub(crate) fn launch_check(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        session: Option<String>,
        launch: Launch,
        was_early: bool,
    ) -> Result<Option<Check>, StoreError> {
        let Some((mut check, mut hold)) = load(tx, id)? else {
            return Ok(None);
        };
        check.session = session;
        check.launch = Some(launch);
        let has_webhook = was_early || !check.seen_webhooks.is_empty();
        check.poll_by(if has_webhook {
            tx.now
        } else {
            check.next_poll(tx.now)
        });
        tx.save_check(&check)?;
        Progress::new(&check, Status::Open).attach_to(&mut hold);
        tx.save_hold(&hold)?;
        Ok(Some(check))
    }

    /// Uses up the waiting challenge, so that it gets one capture.
    pub(crate) fn claim_check(
        &self,
        tx: &mut Tx<'_>,
        hold: &str,
        name: &str,
    ) -> Result<Check, BiometricError> {
        let mut check = tx
            .latest_check(hold, name)?
            .ok_or(BiometricError::NotStarted)?;
        self.admit(tx, hold, name, check.is_enrolment)?;
        if !check.is_waiting(tx.now) {
            return Err(BiometricError::NotStarted);
        }
        check.stage = CheckStage::Relayed;
        tx.save_check(&check)?;
        Ok(check)
    }

    /// Ends a check that the vendor did not serve, at no cost to the person.
    pub(crate) fn abandon_check(&self, tx: &mut Tx<'_>, id: &str) -> Result<(), StoreError> {
        let Some((mut check, mut hold)) = load(tx, id)? else {
            return Ok(());
        };
        // A capture that was sent may have been billed, whatever came back.
        if check.stage == CheckStage::Open {
            tx.change_lockout_state(&check.app, &quota_owner(&hold.about), |it| {
                it.give_back(&starts_counter(&check.provider))
            })?;
        } else {
            let guidance = Some("provider-unavailable".to_owned());
            Progress {
                guidance,
                ..Progress::new(&check, Status::Retry)
            }
            .attach_to(&mut hold);
            tx.save_hold(&hold)?;
        }
        check.stage = CheckStage::Closed;
        tx.save_check(&check)
    }
}

fn load(tx: &mut Tx<'_>, id: &str) -> Result<Option<(Check, Hold)>, StoreError> {
    let Some(check) = tx.check(id)? else {
        return Ok(None);
    };
    Ok(tx.hold(&check.hold)?.map(|hold| (check, hold)))
}

/// The address that the provider sends a code to.
fn email(provider: &Provider, factors: &Factors) -> Option<String> {
    if provider.vendor == Vendor::FaceSign {
        factors.email.clone()
    } else {
        None
    }
}

fn starts_counter(provider: &str) -> String {
    format!("starts of {provider}")
}

/// Whose quota of starts a hold uses. Unauthenticated callers share one, since a new device costs
/// nothing.
fn quota_owner(about: &Subject) -> String {
    match about.kind {
        Kind::Anonymous if !about.is_known_device => hold::anonymous_account(&about.user),
        _ => about.account(),
    }
}
