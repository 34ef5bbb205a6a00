//! Identity by asking the app whose cookie this is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use http::header::{ACCEPT, CONTENT_TYPE, COOKIE, HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response};
use parking_lot::RwLock;

use super::{Caller, Identifier, Unidentified};
use crate::inspect::field::Field;
use crate::inspect::params::{Bounds, Params};
use crate::policy::identity::Whoami;
use crate::store::ledger::sessions::CookieHash;
use crate::util::crypto;

const MAX_CACHED: usize = 200_000;
const TIMEOUT: Duration = Duration::from_secs(5);
const BOUNDS: Bounds = Bounds {
    bytes: 256 << 10,
    fields: 10_000,
    depth: 32,
};

/// Sends a `GET` to the app.
pub(crate) trait AppClient {
    /// Nothing if the app cannot be reached, or a successful answer's body is longer than `max_bytes`.
    async fn get(self, request: Request<()>, max_bytes: usize) -> Option<Response<Bytes>>;
}

/// The users that apps have named, by cookie, and until when each answer stands.
#[derive(Default)]
pub(crate) struct Answers(RwLock<HashMap<CookieHash, (Arc<str>, Instant)>>);

impl Answers {
    pub(crate) fn forget_expired(&self) {
        let now = Instant::now();
        let mut answers = self.0.write();
        answers.retain(|_, (_, until)| *until > now);
        answers.shrink_to_fit();
    }
}

impl Identifier<'_> {
    pub(super) async fn by_asking(
        self,
        whoami: &Whoami,
        headers: &HeaderMap,
        client: impl AppClient,
    ) -> Result<Caller, Unidentified> {
        let now = Instant::now();
        let cookie = self.cookie_hash(&whoami.cookie.value(headers)?.ok_or(Unidentified::Unknown)?);
        let cached = self
            .whoami
            .0
            .read()
            .get(&cookie)
            .filter(|(_, until)| *until > now)
            .map(|(user, _)| Arc::clone(user));
        let user = match cached {
            Some(user) => user,
            None => {
                let asked = tokio::time::timeout(TIMEOUT, self.ask(whoami, headers, client)).await;
                let user: Arc<str> = asked
                    .map_err(|_| Unidentified::ProviderUnavailable)??
                    .into();
                let mut answers = self.whoami.0.write();
                if answers.len() >= MAX_CACHED {
                    answers.clear();
                }
                answers.insert(cookie, (Arc::clone(&user), now + whoami.cache));
                user
            }
        };
        Ok(Caller {
            user,
            session: u64::from_be_bytes(crypto::first(&cookie)),
            assurance: None,
        })
    }

    /// Drops the answer for a request's cookie, so that the app is asked again.
    pub(crate) fn forget_answer(self, headers: &HeaderMap) {
        let cookie = self
            .app
            .identity
            .cookie()
            .and_then(|name| name.value(headers).ok().flatten());
        if let Some(cookie) = cookie.map(|value| self.cookie_hash(&value)) {
            self.whoami.0.write().remove(&cookie);
        }
    }

    async fn ask(
        self,
        whoami: &Whoami,
        headers: &HeaderMap,
        client: impl AppClient,
    ) -> Result<String, Unidentified> {
        let mut request = Request::new(());
        *request.uri_mut() = whoami.path.clone();
        // Some apps tie a session to the browser's name or address.
        for name in [
            HOST,
            COOKIE,
            USER_AGENT,
            crate::inspect::client::X_FORWARDED_FOR,
        ] {
            request.headers_mut().extend(
                headers
                    .get_all(&name)
                    .iter()
                    .map(|value| (name.clone(), value.clone())),
            );
        }
        request
            .headers_mut()
            .insert(ACCEPT, HeaderValue::from_static("application/json"));
        let answer = client
            .get(request, BOUNDS.bytes)
            .await
            .ok_or(Unidentified::ProviderUnavailable)?;
        let (mut head, body) = answer.into_parts();
        match head.status.as_u16() {
            200..=299 => {}
            429 | 500.. => return Err(Unidentified::ProviderUnavailable),
            _ => return Err(Unidentified::Unknown),
        }
        head.headers
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let name = Params::from_query(None, BOUNDS).and_then(|mut params| {
            params.read_body(&head.headers, &body, None)?;
            Field::only_text(&whoami.user_field, &params)
        });
        name.ok()
            .flatten()
            .and_then(|name| self.app.identity.canonical(&name))
            .ok_or(Unidentified::Unknown)
    }
}
