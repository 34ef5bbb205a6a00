//! The changes that people make to their own factors.
//!
//! A session alone changes nothing, since a password thief has one too. Changes are made only while
//! a hold of their own is verified, with the same methods, counts and lockout as any other.

use std::sync::Arc;

use serde_json::Value;

use super::hold::{Draft, Holds};
use super::{HoldError, fraud, notify};
use crate::domain::factors::totp::Totp;
use crate::domain::factors::{Factors, passkey};
use crate::domain::hold::{Hold, Notes, State, Subject};
use crate::domain::proof::Miss;
use crate::policy::App;
use crate::store::ledger::holds::Message;
use crate::store::{StoreError, Tx};
use crate::util::crypto;

pub(crate) struct Accounts {
    pub(crate) holds: Holds,
}

pub(crate) enum Action {
    StartTotp,
    AddTotp {
        code: String,
    },
    RemoveTotp,
    StartPasskey,
    /// A form without its script brings no credential.
    AddPasskey {
        name: String,
        credential: Option<Value>,
    },
    RemovePasskey {
        id: Option<String>,
    },
    NewCodes,
    Close,
}

/// What an action has done.
pub(crate) enum Done {
    /// With the name of the text that says what changed.
    Changed(&'static str),
    NewCodes(Vec<String>),
    PasskeyOptions(Value),
    Nothing,
    Refused(Miss),
}

/// An account after an action.
pub(crate) struct Outcome {
    pub(crate) hold: Hold,
    pub(crate) factors: Factors,
    pub(crate) done: Done,
}

impl Accounts {
    /// The draft of the hold that unlocks the account. `back` is the page of a hold that waits meanwhile.
    pub(crate) async fn draft(
        &self,
        app: &Arc<App>,
        about: Subject,
        back: Option<String>,
    ) -> Result<Draft, HoldError> {
        let verifier = self.holds.verifiers.of(app);
        let about = self
            .holds
            .ledger
            .read(move |tx| verifier.account_subject(tx, &about))
            .await?;
        let about = about.ok_or(HoldError::NoFactor)?;
        let parts: [&[u8]; 2] = [b"account", back.as_deref().unwrap_or_default().as_bytes()];
        Ok(Draft {
            fingerprint: crypto::first(&crypto::hash_parts(&parts)),
            about: Subject { back, ..about },
            message: Message::default(),
            is_review: false,
            notes: Notes::default(),
        })
    }

    pub(crate) async fn factors(&self, app: &str, user: &str) -> Result<Factors, StoreError> {
        let app = app.to_owned();
        let user = user.to_owned();
        let factors = self
            .holds
            .ledger
            .read(move |tx| tx.factors(&app, &user))
            .await?;
        Ok(factors.unwrap_or_default())
    }

    /// `id` is that of the hold that unlocked the account.
    pub(crate) async fn act(
        &self,
        app: &Arc<App>,
        id: String,
        action: Action,
    ) -> Result<Outcome, HoldError> {
        let policy = Arc::clone(app);
        let acted = self.holds.ledger.write(move |tx| {
            let hold = tx
                .hold(&id)?
                .filter(|hold| hold.state(tx.now) == State::Verified);
            let mut hold = hold.ok_or(State::Expired)?;
            let user = hold.about.user.clone();
            let mut factors = tx.factors(&policy.name, &user)?.unwrap_or_default();
            let done = action
                .apply(tx, &policy, &mut hold, &mut factors)
                .ok_or(HoldError::Missing)?;
            if let Some(change) = done.change() {
                tx.save_factors(&policy.name, &user, &factors)?;
                fraud::factors_changed(
                    tx,
                    &policy,
                    &user,
                    &user,
                    change.trim_start_matches("change-"),
                )?;
            }
            tx.save_hold(&hold)?;
            Ok::<_, HoldError>(Outcome {
                hold,
                factors,
                done,
            })
        });
        let outcome = acted.await?;
        if let Some(change) = outcome.done.change() {
            let user = &outcome.hold.about.user;
            notify::factors_changed(
                self.holds.mailer.as_ref(),
                app,
                user,
                &outcome.factors,
                change,
            );
        }
        Ok(outcome)
    }

    /// Forgets the user's id at a provider. Gives the name of the text that says so, if there was one.
    pub(crate) async fn remove_provider(
        &self,
        app: &Arc<App>,
        user: &str,
        provider: String,
    ) -> Result<Option<&'static str>, StoreError> {
        const CHANGE: &str = "change-face-removed";
        let policy = Arc::clone(app);
        let name = user.to_owned();
        let removed = self.holds.ledger.write(move |tx| {
            let mut factors = tx.factors(&policy.name, &name)?.unwrap_or_default();
            if factors.provider_ids.remove(&provider).is_none() {
                return Ok(None);
            }
            tx.save_factors(&policy.name, &name, &factors)?;
            fraud::factors_changed(tx, &policy, &name, &name, &format!("removed {provider}"))?;
            Ok::<_, StoreError>(Some(factors))
        });
        let Some(factors) = removed.await? else {
            return Ok(None);
        };
        notify::factors_changed(self.holds.mailer.as_ref(), app, user, &factors, CHANGE);
        Ok(Some(CHANGE))
    }
}

impl Action {
    /// Nothing where the action is not open to this account now.
    fn apply(self, tx: &Tx<'_>, app: &App, hold: &mut Hold, factors: &mut Factors) -> Option<Done> {
        let done = match self {
            Self::StartTotp => {
                hold.notes.new_totp = Some(Totp::generate());
                Ok(Done::Nothing)
            }
            Self::AddTotp { code } => {
                let spent = hold.notes.new_totp.as_mut()?.spend(&code, tx.now);
                if spent.is_ok() {
                    factors.totp = hold.notes.new_totp.take();
                }
                spent.map(|()| Done::Changed("change-totp-added"))
            }
            Self::RemoveTotp => match factors.totp.take() {
                Some(_) => Ok(Done::Changed("change-totp-removed")),
                None => Ok(Done::Nothing),
            },
            Self::StartPasskey => {
                let passkeys = app.step_up.passkeys.as_ref()?;
                passkey::begin_enrolment(passkeys, tx.vault, hold, factors)
                    .map(Done::PasskeyOptions)
            }
            Self::AddPasskey { name, credential } => {
                let passkeys = app.step_up.passkeys.as_ref()?;
                let Some(credential) = credential else {
                    return Some(Done::Refused(Miss::Passkey));
                };
                let added =
                    passkey::finish_enrolment(passkeys, hold, factors, &name, credential, tx.now);
                added.map(|()| Done::Changed("change-passkey-added"))
            }
            Self::RemovePasskey { id } => {
                match factors.passkeys.iter().position(|key| Some(key.id()) == id) {
                    Some(index) => {
                        factors.passkeys.remove(index);
                        Ok(Done::Changed("change-passkey-removed"))
                    }
                    None => Ok(Done::Nothing),
                }
            }
            Self::NewCodes => Ok(Done::NewCodes(factors.new_recovery_codes(tx.vault))),
            Self::Close => {
                hold.notes.new_totp = None;
                hold.cancel("closed by its owner", tx.now).ok()?;
                Ok(Done::Nothing)
            }
        };
        Some(done.unwrap_or_else(Done::Refused))
    }
}

impl Done {
    fn change(&self) -> Option<&'static str> {
        match self {
            Self::Changed(name) => Some(name),
            Self::NewCodes(_) => Some("change-recovery"),
            Self::PasskeyOptions(_) | Self::Nothing | Self::Refused(_) => None,
        }
    }
}
