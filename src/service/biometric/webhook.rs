//! A vendor's call to say that a check has changed. It is believed only once it is authenticated.

use std::collections::VecDeque;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use serde_json::Value;

use super::ProviderService;
use crate::domain::biometric::check::{Check, FIRST_POLL};
use crate::providers::biometric::privateid;
use crate::providers::biometric::webhook::{self, Credential};
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;
use crate::util::crypto;

const MAX_EARLY_SESSIONS: usize = 1024;

/// Hashes of the sessions that a webhook named before we had recorded them. Forgetting one only
/// means that its check waits for the first poll.
#[derive(Default)]
pub(super) struct EarlySessions(Mutex<VecDeque<u64>>);

impl EarlySessions {
    fn insert(&self, session: &str) {
        let mut early = self.0.lock();
        early.truncate(MAX_EARLY_SESSIONS - 1);
        early.push_front(crypto::stable_hash(&[session.as_bytes()]));
    }

    pub(super) fn contains(&self, session: &str) -> bool {
        self.0
            .lock()
            .contains(&crypto::stable_hash(&[session.as_bytes()]))
    }
}

#[derive(Debug)]
pub(crate) enum WebhookError {
    NotAuthentic,
    NotJson,
    Store(StoreError),
}

impl From<StoreError> for WebhookError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl ProviderService {
    pub(crate) async fn handle_webhook(
        &self,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<(), WebhookError> {
        let check_id = match webhook::credential(&self.provider, headers, &body, Time::now()) {
            Some(Credential::Signature) => None,
            Some(Credential::Bearer { check_id, header }) => {
                self.verify_bearer(check_id, header).await?;
                Some(check_id.to_owned())
            }
            None => return Err(WebhookError::NotAuthentic),
        };
        let event: Value = serde_json::from_slice(&body).map_err(|_| WebhookError::NotJson)?;
        let Some(session) = webhook::session(self.provider.vendor, &event) else {
            return Ok(());
        };
        let this = self.clone();
        let recorded = self
            .shared
            .ledger
            .write(move |tx| this.record_event(tx, check_id.as_deref(), session, &event, &body));
        if let Some(check) = recorded.await? {
            self.refresh_with_timeout(check).await;
        }
        Ok(())
    }

    /// Fails unless the header has this check's own secret.
    async fn verify_bearer(&self, check_id: &str, header: &str) -> Result<(), WebhookError> {
        let id = check_id.to_owned();
        let check = self
            .shared
            .ledger
            .read(move |tx| tx.check(&id))
            .await?
            .ok_or(WebhookError::NotAuthentic)?;
        let expected = privateid::credential(&check);
        if !self.owns(&check) || !crypto::same(expected.as_bytes(), header.as_bytes()) {
            return Err(WebhookError::NotAuthentic);
        }
        Ok(())
    }

    /// Returns the check, unless it is unknown or closed, or the event is a repeat.
    fn record_event(
        &self,
        tx: &mut Tx<'_>,
        check_id: Option<&str>,
        session: String,
        event: &Value,
        body: &[u8],
    ) -> Result<Option<Check>, WebhookError> {
        let check = match check_id {
            Some(id) => tx.check(id)?,
            None => tx.check_of_session(&self.app.name, &self.name, &session)?,
        };
        let Some(mut check) = check else {
            self.shared.early_sessions.insert(&session);
            return Ok(None);
        };
        if check.session.as_ref().is_some_and(|own| *own != session) {
            return Err(WebhookError::NotAuthentic);
        }
        if !check.is_new_notification(body) {
            return Ok(None);
        }
        // Only PrivateID's callbacks carry a result. One that did not pass is never replaced.
        if check_id.is_some()
            && let Some(finding) = privateid::parse(&check, event)
            && check
                .callback
                .as_ref()
                .is_none_or(|(_, earlier)| check.is_passed_by(earlier))
        {
            check.callback = Some((session, finding));
        }
        self.record_notification(tx, &mut check, body)?;
        Ok(Some(check))
    }

    /// Counts the fetch that follows. A poll falls due too, in case that fetch fails.
    pub(super) fn record_notification(
        &self,
        tx: &mut Tx<'_>,
        check: &mut Check,
        body: &[u8],
    ) -> Result<(), StoreError> {
        check.remember_notification(body);
        check.poll_by(tx.now + FIRST_POLL);
        tx.save_check(check)?;
        self.count_call(tx)
    }
}
