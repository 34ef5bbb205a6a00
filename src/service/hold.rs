//! Makes holds, finds them, and cancels them.

mod draft;

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

pub(crate) use self::draft::Draft;
use super::verify::Verifiers;
use super::{HoldError, fraud, notify};
use crate::domain::hold::{Hold, Kind, State};
use crate::policy::App;
use crate::policy::signals::Severity;
use crate::providers::mail::Mailer;
use crate::store::ledger::cache::HoldChange;
use crate::store::{Ledger, StoreError};
use crate::util::clock::{HOUR, Time};
use crate::util::i18n::Texts;

/// The name under which a user's mails about waiting holds are counted.
const ANNOUNCED: &str = "announced";
const MAILS_AN_HOUR: usize = 10;

#[derive(Clone)]
pub(crate) struct Holds {
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) verifiers: Verifiers,
    pub(crate) mailer: Option<Arc<Mailer>>,
    pub(crate) max_held_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cancellation {
    Ordinary,
    /// The owner says that somebody else made the request.
    NotMe,
}

/// Follows one hold as any node changes it.
pub(crate) struct Watch<'a> {
    ledger: &'a Ledger,
    changes: Receiver<Arc<HoldChange>>,
    id: String,
}

impl Holds {
    /// Stores the hold, or finds the one that the same request already has.
    pub(crate) async fn create(&self, app: &Arc<App>, draft: Draft) -> Result<Hold, HoldError> {
        let verifier = self.verifiers.of(app);
        let max_held_bytes = self.max_held_bytes;
        self.ledger
            .write(move |tx| draft.store(tx, &verifier, max_held_bytes))
            .await
    }

    /// One of this app's holds, with the methods that its owner can use now.
    pub(crate) async fn find(&self, app: &Arc<App>, id: &str) -> Result<Option<Hold>, StoreError> {
        if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(None);
        }
        let id = id.to_owned();
        let verifier = self.verifiers.of(app);
        let found = self.ledger.read(move |tx| match tx.hold(&id)? {
            Some(mut hold) if hold.about.app == verifier.app.name => {
                verifier.offer(tx, &mut hold)?;
                Ok(Some(hold))
            }
            _ => Ok(None),
        });
        found.await
    }

    /// The user's holds that wait for an approval from any device.
    pub(crate) async fn awaiting_approval(
        &self,
        app: &App,
        user: Arc<str>,
    ) -> Result<Vec<Hold>, StoreError> {
        let app = app.name.clone();
        let mut holds = self
            .ledger
            .read(move |tx| tx.open_holds_of(&app, &user))
            .await?;
        holds.retain(|hold| hold.about.is_remote && hold.state(Time::now()) == State::Pending);
        Ok(holds)
    }

    pub(crate) async fn cancel(
        &self,
        app: &Arc<App>,
        id: &str,
        why: Cancellation,
    ) -> Result<(), HoldError> {
        let app = Arc::clone(app);
        let id = id.to_owned();
        let cause = match why {
            Cancellation::Ordinary => "cancelled by its owner",
            Cancellation::NotMe => "not_me",
        };
        let cancelled = self.ledger.write(move |tx| {
            let mut hold = tx.hold(&id)?.ok_or(HoldError::Missing)?;
            match hold.cancel(cause, tx.now) {
                Ok(()) => tx.save_hold(&hold)?,
                Err(State::Cancelled) => return Ok(()),
                Err(state) => return Err(state.into()),
            }
            // Otherwise anyone could raise events in anyone's name.
            if why == Cancellation::NotMe && hold.about.kind != Kind::Anonymous {
                fraud::raise(tx, &app, &hold, "not_me", Severity::High, json!({}))?;
            }
            Ok(())
        });
        cancelled.await
    }

    /// Mails the owner a link to the hold's page, once. Opening it approves nothing.
    pub(crate) async fn announce(
        &self,
        app: &App,
        hold: &Hold,
        texts: &Texts,
        url: String,
    ) -> Result<(), StoreError> {
        let Some(mailer) = &self.mailer else {
            return Ok(());
        };
        if hold.state(Time::now()) != State::Pending {
            return Ok(());
        }
        let id = hold.id.clone();
        let address = self.ledger.write(move |tx| {
            let Some(mut hold) = tx.hold(&id)?.filter(|hold| !hold.notes.announced) else {
                return Ok(None);
            };
            hold.notes.announced = true;
            tx.save_hold(&hold)?;
            let about = &hold.about;
            let now = tx.now;
            let allowance = tx.change_lockout_state(&about.app, &about.user, |state| {
                state.take(ANNOUNCED, MAILS_AN_HOUR, HOUR, now)
            })?;
            if allowance.is_err() {
                return Ok(None);
            }
            Ok::<_, StoreError>(
                tx.factors(&about.app, &about.user)?
                    .and_then(|factors| factors.email),
            )
        });
        if let Some(to) = address.await? {
            mailer.post(notify::about_hold(app, hold, texts, to, "waiting", url));
        }
        Ok(())
    }

    pub(crate) fn watch(&self, hold: &Hold) -> Watch<'_> {
        Watch {
            ledger: &self.ledger,
            changes: self.ledger.cache.holds.subscribe(),
            id: hold.id.clone(),
        }
    }
}

impl Watch<'_> {
    /// The hold as it is after its next change, or after `timeout`.
    pub(crate) async fn next(&mut self, timeout: Duration) -> Result<Hold, HoldError> {
        let changed = async {
            loop {
                match self.changes.recv().await {
                    Ok(change) if change.id != self.id => {}
                    Ok(_) | Err(RecvError::Lagged(_) | RecvError::Closed) => break,
                }
            }
        };
        let _ = tokio::time::timeout(timeout, changed).await;
        let id = self.id.clone();
        self.ledger
            .read(move |tx| tx.hold(&id))
            .await?
            .ok_or(HoldError::Missing)
    }
}
