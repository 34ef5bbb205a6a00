//! A vendor's call to say that a check has changed. It is believed only once it is authentic.

use std::collections::VecDeque;

use aws_lc_rs::hmac;
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use serde_json::Value;

use super::check::{Check, FIRST_POLL, Stage};
use super::service::Service;
use super::settings::Vendor;
use super::{privateid, wire};
use crate::store::{StoreError, Tx};
use crate::util::clock::{MINUTE, Time};
use crate::util::crypto;

const MAX_HEARD: usize = 32;
const MAX_EARLY: usize = 1024;

/// Hashes of the sessions that a webhook named before we had recorded them. Forgetting one only
/// means that its check waits for the first poll.
#[derive(Default)]
pub(crate) struct Runtime(Mutex<VecDeque<u64>>);

impl Runtime {
    fn remember(&self, session: &str) {
        let mut early = self.0.lock();
        early.truncate(MAX_EARLY - 1);
        early.push_front(crypto::stable_hash(&[session.as_bytes()]));
    }

    pub(super) fn came_early(&self, session: &str) -> bool {
        self.0.lock().contains(&crypto::stable_hash(&[session.as_bytes()]))
    }
}

#[derive(Debug)]
pub(crate) enum Rejection {
    NotAuthentic,
    NotJson,
    Store(StoreError),
}

impl From<StoreError> for Rejection {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl Service {
    pub(crate) async fn hear(&self, headers: &HeaderMap, body: Bytes) -> Result<(), Rejection> {
        let header = |name: &str| headers.get(name).map(HeaderValue::to_str).and_then(Result::ok).unwrap_or_default();
        let is_signed = |name| {
            let secret = self.provider.webhook_secret.as_deref();
            secret.is_some_and(|secret| is_signed(secret, header(name), &body, Time::now()))
        };
        let (id, session) = match self.provider.vendor {
            Vendor::FaceSign if is_signed("x-facesign-signature") => (None, "/sessionId"),
            Vendor::Generic if is_signed("webhook-signature") => (None, "/id"),
            Vendor::PrivateId => (Some(self.bearer_of(header(AUTHORIZATION.as_str())).await?), "/sessionId"),
            _ => return Err(Rejection::NotAuthentic),
        };
        let event: Value = serde_json::from_slice(&body).map_err(|_| Rejection::NotJson)?;
        // Some events are about the account, not a session.
        let Some(session) = wire::id(&event, session) else { return Ok(()) };
        let this = self.clone();
        let noted = self.node.ledger.write(move |tx| this.note_event(tx, id.as_deref(), session, &event, &body));
        if let Some(check) = noted.await? {
            self.refresh_briefly(check).await;
        }
        Ok(())
    }

    /// The id of the check whose own secret this is.
    async fn bearer_of(&self, credential: &str) -> Result<String, Rejection> {
        let id =
            credential.strip_prefix("Bearer ").and_then(|token| token.split_once('.')).filter(|(id, _)| id.len() == 32);
        let id = id.ok_or(Rejection::NotAuthentic)?.0.to_owned();
        let check = self.node.ledger.read(move |tx| tx.check(&id)).await?;
        let is_its = |check: &Check| crypto::same(privateid::credential(check).as_bytes(), credential.as_bytes());
        check.filter(|check| self.owns(check) && is_its(check)).map(|check| check.id).ok_or(Rejection::NotAuthentic)
    }

    /// Gives the check, if the event is news about it.
    fn note_event(
        &self,
        tx: &mut Tx<'_>,
        id: Option<&str>,
        session: String,
        event: &Value,
        body: &[u8],
    ) -> Result<Option<Check>, Rejection> {
        let check = match id {
            Some(id) => tx.check(id)?,
            None => tx.check_of_session(&self.app.name, &self.name, &session)?,
        };
        let Some(mut check) = check else {
            self.node.biometrics.remember(&session);
            return Ok(None);
        };
        if check.session.as_ref().is_some_and(|own| *own != session) {
            return Err(Rejection::NotAuthentic);
        }
        if let Some(finding) = id.and_then(|_| privateid::read(&check, event))
            && check.told.as_ref().is_none_or(|(_, earlier)| check.is_passed_by(earlier))
        {
            check.told = Some((session, finding));
        }
        Ok(self.note_news(tx, &mut check, body)?.then_some(check))
    }

    /// Says whether to fetch the check now. A poll falls due too, in case that fetch fails.
    pub(super) fn note_news(&self, tx: &mut Tx<'_>, check: &mut Check, news: &[u8]) -> Result<bool, StoreError> {
        let hash = crypto::stable_hash(&[news]);
        if check.stage == Stage::Closed || check.heard.contains(&hash) {
            return Ok(false);
        }
        check.heard.truncate(MAX_HEARD - 1);
        check.heard.insert(0, hash);
        check.hasten(tx.now + FIRST_POLL);
        tx.save_check(check)?;
        self.note_call(tx).map(|()| true)
    }
}

/// Checks `t=TIME,v1=HEX`: an HMAC-SHA256 of the time, a dot and the body, at most five minutes old.
pub(crate) fn is_signed(secret: &str, header: &str, body: &[u8], now: Time) -> bool {
    let values = |name| header.split(',').take(8).filter_map(move |part| part.trim().strip_prefix(name));
    let Some((stamp, Ok(number))) = values("t=").next().map(|stamp| (stamp, stamp.parse::<i64>())) else {
        return false;
    };
    // FaceSign does not say whether it counts seconds or milliseconds.
    let time = Time(if number < 100_000_000_000 { number.saturating_mul(1000) } else { number });
    let expected = signature(secret, stamp, body);
    now.since(time).max(time.since(now)) <= MINUTE * 5
        && values("v1=").any(|given| crypto::same(given.to_ascii_lowercase().as_bytes(), expected.as_bytes()))
}

pub(crate) fn signature(secret: &str, stamp: &str, body: &[u8]) -> String {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
    [stamp.as_bytes(), b".", body].into_iter().for_each(|part| context.update(part));
    hex::encode(context.sign())
}
