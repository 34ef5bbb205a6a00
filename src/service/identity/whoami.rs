//! Asks the app whose credentials these are.

mod answer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use http::header::{ACCEPT, AUTHORIZATION, COOKIE, HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response};
use parking_lot::RwLock;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::presented::Secret;
use super::{Identifier, Unidentified};
use crate::inspect::client::X_FORWARDED_FOR;
use crate::inspect::cookie;
use crate::policy::identity::{Carrier, CredentialKind, NameSource, Whoami};
use crate::util::clock::HOUR;
use crate::util::limits::warn_throttled;
use crate::util::{crypto, offload};

const MAX_CACHED: usize = 200_000;
pub(crate) const MAX_ANSWER_BYTES: usize = answer::MAX_BYTES;
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
/// A cookie never changes hands, and asking with a remember-me cookie starts a session at the app.
const PROBE_CACHE: Duration = HOUR.saturating_mul(12);

/// Sends a `GET` to the app.
pub(crate) trait AppClient: Copy {
    /// Nothing if the app cannot be reached, or a successful answer's body is longer than `max_bytes`.
    async fn get(self, request: Request<()>, max_bytes: usize) -> Option<Response<Bytes>>;
}

/// The users that apps have named, by a hash of the question, and until when each answer stands.
#[derive(Default)]
pub(crate) struct Answers(RwLock<HashMap<[u8; 16], (Named, Instant)>>);

/// Nothing if the app knows nobody by those credentials.
type Named = Option<Arc<str>>;

impl Answers {
    pub(crate) fn forget_expired(&self) {
        let now = Instant::now();
        let mut answers = self.0.write();
        answers.retain(|_, (_, until)| *until > now);
        answers.shrink_to_fit();
    }

    fn get(&self, key: &[u8; 16]) -> Option<Named> {
        let answers = self.0.read();
        let (user, until) = answers.get(key)?;
        (*until > Instant::now()).then(|| user.clone())
    }

    fn keep(&self, key: [u8; 16], user: Named, time: Duration) {
        let mut answers = self.0.write();
        if answers.len() >= MAX_CACHED {
            answers.clear();
        }
        answers.insert(key, (user, Instant::now() + time));
    }
}

impl Identifier<'_> {
    /// Asks `identity.whoami`, if there is one, with all of a request's cookies.
    ///
    /// The app may prefer another of them on another page. So where one is not from a known sign-in,
    /// the gateway also asks with that one alone and with all the others. Two names are an error.
    pub(super) async fn ask_about(
        self,
        headers: &HeaderMap,
        issued: &[&Secret<'_>],
        unproven: &[&Secret<'_>],
        client: impl AppClient,
    ) -> Result<Named, Unidentified> {
        let Some(whoami) = self.app.identity.whoami.as_ref() else {
            return Ok(None);
        };
        if issued.is_empty() {
            return Ok(None);
        }
        let ask_with = |kept: &[&Secret<'_>]| self.question_with(whoami, headers, issued, kept);
        let question = ask_with(issued);
        let Some(user) = self.ask_cached(whoami, question, client).await? else {
            return Ok(None);
        };
        for secret in unproven {
            let (alone, others): (Vec<_>, Vec<_>) =
                issued.iter().partition(|it| it.hash == secret.hash);
            if others.is_empty() {
                continue;
            }
            for kept in [alone, others] {
                let named = self.probe(whoami, ask_with(&kept), &kept, client).await?;
                if named.is_some_and(|other| other != user) {
                    return Err(Unidentified::Ambiguous);
                }
            }
        }
        Ok(Some(user))
    }

    /// Asks `identity.whoami` with these cookies, whatever it has said before.
    pub(crate) async fn ask_with_cookies(
        self,
        headers: &HeaderMap,
        client: impl AppClient,
    ) -> Result<Named, Unidentified> {
        match &self.app.identity.whoami {
            Some(whoami) => {
                let question = self.question_with(whoami, headers, &[], &[]);
                self.ask(whoami, question, client).await
            }
            None => Ok(None),
        }
    }

    /// Asks a listed credential's own `whoami`, if it has one.
    pub(crate) async fn ask_alone(
        self,
        secret: &Secret<'_>,
        headers: &HeaderMap,
        client: impl AppClient,
    ) -> Result<Named, Unidentified> {
        let Some((listed, whoami)) = secret.listed.and_then(|it| Some((it, it.whoami.as_ref()?)))
        else {
            return Ok(None);
        };
        let mut question = question(whoami, headers);
        let is_added = match &listed.carrier {
            Carrier::Header(name) => HeaderValue::from_bytes(&secret.value)
                .map(|value| question.headers_mut().insert(name, value))
                .is_ok(),
            Carrier::Cookie(name) => {
                copy(headers, &mut question, COOKIE);
                cookie::retain(question.headers_mut(), |piece| {
                    let (own, value) = cookie::split_pair(piece);
                    (own == secret.name && cookie::plain(value) == secret.value)
                        || name.is_chunk(own, headers)
                });
                true
            }
            Carrier::Param(_) | Carrier::PathParam(_) => {
                add_to_url(&mut question, secret).is_some()
            }
        };
        if !is_added {
            return Ok(None);
        }
        self.ask_cached(whoami, question, client).await
    }

    /// A question with the request's cookies, less the secrets in `all` that are not `kept`.
    fn question_with(
        self,
        whoami: &Whoami,
        headers: &HeaderMap,
        all: &[&Secret<'_>],
        kept: &[&Secret<'_>],
    ) -> Request<()> {
        let identity = &self.app.identity;
        let mut question = question(whoami, headers);
        copy(headers, &mut question, COOKIE);
        if identity.ignores_authorization {
            // It names nobody, but a server in front of the app may want it.
            copy(headers, &mut question, AUTHORIZATION);
        }
        for secret in all {
            let is_kept = kept.iter().any(|it| it.hash == secret.hash);
            match (secret.kind, identity.cookie()) {
                (CredentialKind::Cookie, _) if is_kept => {}
                (CredentialKind::Cookie, Some(name)) if secret.is_session => {
                    name.remove(question.headers_mut());
                }
                (CredentialKind::Cookie, _) => cookie::remove(question.headers_mut(), secret.name),
                _ if is_kept => drop(add_to_url(&mut question, secret)),
                _ => {}
            }
        }
        question
    }

    /// "Nobody" is not kept, so that a sign-in counts at once.
    async fn ask_cached(
        self,
        whoami: &Whoami,
        question: Request<()>,
        client: impl AppClient,
    ) -> Result<Named, Unidentified> {
        let target = question.uri().to_string();
        let credentials = question.headers().iter();
        let credentials = credentials.filter(|(name, _)| !CONTEXT.contains(name));
        let mut parts = vec![self.app.version.as_bytes(), target.as_bytes()];
        parts.extend(credentials.flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]));
        let key = crypto::first(&crypto::hash_parts(&parts));
        let before = self.whoami.get(&key).flatten();
        if before.is_some() && !self.asks_again {
            return Ok(before);
        }
        let user = self.ask(whoami, question, client).await?;
        if user.is_some() || before.is_some() {
            self.whoami.keep(key, user.clone(), whoami.cache);
        }
        Ok(user)
    }

    async fn probe(
        self,
        whoami: &Whoami,
        question: Request<()>,
        kept: &[&Secret<'_>],
        client: impl AppClient,
    ) -> Result<Named, Unidentified> {
        let hashes: Vec<&[u8]> = kept.iter().map(|it| &it.hash[..]).collect();
        let key = crypto::first(&crypto::hash_parts(&hashes));
        // A session may have been signed in since, and the other cookies can sway a "nobody".
        let can_change = kept.iter().any(|it| it.is_session);
        if let Some(user) = self
            .whoami
            .get(&key)
            .filter(|_| !(can_change && self.asks_again))
        {
            return Ok(user);
        }
        let user = self.ask(whoami, question, client).await?;
        if user.is_some() {
            let time = if can_change {
                whoami.cache
            } else {
                PROBE_CACHE
            };
            self.whoami.keep(key, user.clone(), time);
        }
        Ok(user)
    }

    async fn ask(
        self,
        whoami: &Whoami,
        question: Request<()>,
        client: impl AppClient,
    ) -> Result<Named, Unidentified> {
        let asked = tokio::time::timeout(TIMEOUT, client.get(question, answer::MAX_BYTES)).await;
        let answer = asked.ok().flatten();
        self.read_answer(whoami, answer.ok_or(Unidentified::ProviderUnavailable)?)
            .await
    }

    pub(crate) async fn read_answer(
        self,
        whoami: &Whoami,
        answer: Response<Bytes>,
    ) -> Result<Named, Unidentified> {
        match answer.status().as_u16() {
            200..=299 => {}
            429 | 500.. => return Err(Unidentified::ProviderUnavailable),
            _ => return Ok(None),
        }
        let source = whoami.name.clone();
        let text = offload::run(answer.body().len(), move || answer::text(&source, answer)).await;
        let text = text.map_err(|_| Unidentified::ProviderUnavailable)?;
        let name = text.as_deref().and_then(|text| match &whoami.pattern {
            Some(pattern) => Some(pattern.captures(text)?.get(1)?.as_str()),
            None => Some(text),
        });
        let user = name.and_then(|name| self.app.identity.canonical(name));
        // A page for visitors has no name either, but an API refuses them.
        if user.is_none() && !matches!(whoami.name, NameSource::Html { .. }) {
            warn_throttled!(
                app = self.app.name,
                path = whoami.path.path(),
                "a `whoami` succeeded, but has no user's name where the policy looks for it"
            );
        }
        Ok(user.map(Into::into))
    }
}

/// Some apps tie a session to the browser's name or address.
const CONTEXT: [http::HeaderName; 3] = [HOST, USER_AGENT, X_FORWARDED_FOR];

pub(crate) fn question(whoami: &Whoami, headers: &HeaderMap) -> Request<()> {
    let mut question = Request::new(());
    *question.uri_mut() = whoami.path.clone();
    for name in CONTEXT {
        copy(headers, &mut question, name);
    }
    let accept = match whoami.name {
        NameSource::Json(_) => "application/json",
        NameSource::Html { .. } => "text/html",
        NameSource::Header(_) => "*/*",
    };
    let accept = HeaderValue::from_static(accept);
    question.headers_mut().insert(ACCEPT, accept);
    question
}

fn copy(headers: &HeaderMap, question: &mut Request<()>, name: http::HeaderName) {
    for value in headers.get_all(&name) {
        question.headers_mut().append(&name, value.clone());
    }
}

fn add_to_url(question: &mut Request<()>, secret: &Secret<'_>) -> Option<()> {
    const RESERVED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
    let [name, value] = [secret.name, &secret.value].map(|text| percent_encode(text, RESERVED));
    let uri = question.uri();
    let path = uri.path();
    let target = match (secret.kind, uri.query()) {
        (CredentialKind::PathParam, Some(query)) => format!("{path};{name}={value}?{query}"),
        (CredentialKind::PathParam, None) => format!("{path};{name}={value}"),
        (_, Some(query)) => format!("{path}?{query}&{name}={value}"),
        (_, None) => format!("{path}?{name}={value}"),
    };
    *question.uri_mut() = target.parse().ok()?;
    Some(())
}
