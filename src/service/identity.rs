//! Who is asking, and on which session.

mod jwt;
pub(crate) mod login;
pub(crate) mod whoami;

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use self::whoami::AppClient;
use crate::domain::factors::oidc::Assurance;
use crate::domain::token::device::Device;
use crate::inspect::cookie::{self, Ambiguous};
use crate::inspect::name::header_values;
use crate::inspect::params::Params;
use crate::policy::App;
use crate::policy::identity::Source;
use crate::providers::jwks::KeySets;
use crate::store::ledger::sessions;
use crate::store::{Ledger, StoreError};
use crate::util::clock::Time;
use crate::util::crypto::from_any_base64;

#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub(crate) user: Arc<str>,
    pub(crate) session: u64,
    /// How the identity provider says that it last checked the person, where a token tells.
    pub(crate) assurance: Option<Arc<Assurance>>,
}

impl Caller {
    pub(crate) fn named(user: &str, session: u64) -> Self {
        Self {
            user: user.into(),
            session,
            assurance: None,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unidentified {
    #[error("this action needs a signed-in user; sign in again, then repeat it")]
    Unknown,
    #[error("the access token is not valid: {0}")]
    InvalidToken(&'static str),
    #[error(
        "the request carries more than one set of credentials; sign out, sign in again, then repeat it"
    )]
    Ambiguous,
    #[error("the request names a user other than the one who is signed in")]
    OtherUser,
    #[error("the service that confirms who you are is unavailable; try again shortly")]
    ProviderUnavailable,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<Ambiguous> for Unidentified {
    fn from(_: Ambiguous) -> Self {
        Self::Ambiguous
    }
}

pub(crate) struct Identities {
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) key_sets: Arc<KeySets>,
    pub(crate) whoami: whoami::Answers,
}

/// Identifies requests to one app.
#[derive(Clone, Copy)]
pub(crate) struct Identifier<'a> {
    app: &'a Arc<App>,
    ledger: &'a Ledger,
    key_sets: &'a KeySets,
    whoami: &'a whoami::Answers,
}

impl Identities {
    pub(crate) fn of<'a>(&'a self, app: &'a Arc<App>) -> Identifier<'a> {
        Identifier {
            app,
            ledger: &self.ledger,
            key_sets: &self.key_sets,
            whoami: &self.whoami,
        }
    }

    /// Fails if this node may have missed a sign-out or a revocation on another.
    pub(crate) async fn ensure_current(&self) -> Result<(), StoreError> {
        self.ledger.ensure_current().await
    }
}

impl Identifier<'_> {
    /// The headers must have been cleaned, so that an identity header is from a trusted peer.
    pub(crate) async fn identify(
        self,
        headers: &HeaderMap,
        device: Device,
        now: Time,
        client: impl AppClient,
    ) -> Result<Caller, Unidentified> {
        let identity = &self.app.identity;
        let caller = match &identity.source {
            Source::Header(name) => {
                let spelling =
                    only_header(headers, name)?.and_then(|value| std::str::from_utf8(value).ok());
                let user = spelling
                    .and_then(|name| identity.canonical(name))
                    .ok_or(Unidentified::Unknown)?;
                return Ok(Caller::named(&user, device.0));
            }
            Source::Login(login) => {
                let cookie = login.cookie.value(headers)?.ok_or(Unidentified::Unknown)?;
                let session = self
                    .ledger
                    .session(sessions::hash(&self.app.name, &cookie), now)
                    .await?;
                session
                    .map(|session| Caller {
                        user: session.user,
                        session: session.id,
                        assurance: None,
                    })
                    .ok_or(Unidentified::Unknown)?
            }
            Source::Jwt(jwt) => return Box::pin(self.by_token(jwt, headers)).await,
            Source::Whoami(whoami) => Box::pin(self.by_asking(whoami, headers, client)).await?,
        };
        if headers.contains_key(AUTHORIZATION) {
            Box::pin(self.confirm(&caller.user, &self.basic_names(headers)?)).await?;
        }
        Ok(caller)
    }

    /// The user whom a typed name stands for.
    pub(crate) async fn resolve(self, spelling: &str) -> Result<Option<String>, StoreError> {
        let identity = &self.app.identity;
        match identity.canonical(spelling) {
            Some(name) if identity.email_alias && name.contains('@') => {
                let app = self.app.name.clone();
                self.ledger
                    .read(move |tx| tx.resolve_alias(&app, name))
                    .await
                    .map(Some)
            }
            name => Ok(name),
        }
    }

    /// Fails unless each of `names` stands for `user`.
    pub(crate) async fn confirm(self, user: &str, names: &[String]) -> Result<(), Unidentified> {
        for name in names {
            if self.resolve(name).await?.as_deref() != Some(user) {
                return Err(Unidentified::OtherUser);
            }
        }
        Ok(())
    }

    /// The users that `Authorization` headers name. An app may prefer any of them to its cookie,
    /// and whom a scheme other than Basic names cannot be told.
    pub(crate) fn basic_names(self, headers: &HeaderMap) -> Result<Vec<String>, Unidentified> {
        let lines = headers
            .get_all(AUTHORIZATION)
            .into_iter()
            .filter(|_| !self.app.identity.ignores_authorization);
        let name = |line: &http::HeaderValue| {
            let (_, encoded) = line
                .to_str()
                .ok()?
                .split_once(' ')
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
            Some(
                String::from_utf8_lossy(&from_any_base64(encoded)?)
                    .split_once(':')?
                    .0
                    .to_owned(),
            )
        };
        lines
            .map(|line| name(line).ok_or(Unidentified::Ambiguous))
            .collect()
    }
}

/// The users whom a request's parameters could sign in, for apps that do so on any request.
/// `is_data` says that the route declares the field as its own, as an admin page might.
pub(super) fn users_in_fields(
    app: &App,
    params: &Params<'_>,
    is_data: bool,
) -> Result<Vec<String>, Unidentified> {
    let Some(login) = app.identity.login() else {
        return Ok(Vec::new());
    };
    let may_sign_in = match &login.password_field {
        Some(field) => params
            .all(field)
            .is_none_or(|passwords| !passwords.is_empty()),
        None => !is_data,
    };
    if !may_sign_in {
        return Ok(Vec::new());
    }
    let mut names = params
        .all(&login.user_field)
        .ok_or(Unidentified::Ambiguous)?;
    names.retain(|name| !name.is_empty());
    names.dedup();
    if names.len() > 4 {
        return Err(Unidentified::Ambiguous);
    }
    Ok(names.into_iter().map(Into::into).collect())
}

/// Fails if the target or a parameter carries a session other than the cookie's, as
/// `;jsessionid=` and `?PHPSESSID=` can.
pub(super) fn check_no_other_session(
    app: &App,
    head: &http::request::Parts,
    params: &Params<'_>,
) -> Result<(), Unidentified> {
    let Some(name) = app.identity.cookie() else {
        return Ok(());
    };
    let path_parameters = head
        .uri
        .path()
        .split(';')
        .skip(1)
        .map(|piece| piece.split('/').next().unwrap_or_default());
    let in_path = path_parameters.map(|parameter| cookie::split_pair(parameter.as_bytes()));
    let in_params = params
        .names_and_texts()
        .map(|(name, text)| (name.as_bytes(), text.as_bytes()));
    for (key, value) in in_path.chain(in_params) {
        if value.is_empty() || !name.names_parameter(key) {
            continue;
        }
        if name
            .value(&head.headers)?
            .is_some_and(|own| own != cookie::plain(value))
        {
            return Err(Unidentified::Ambiguous);
        }
    }
    Ok(())
}

/// The value of a header that must not be repeated or aliased with another value.
fn only_header<'a>(
    headers: &'a HeaderMap,
    name: &http::HeaderName,
) -> Result<Option<&'a [u8]>, Ambiguous> {
    let value = headers.get(name).map(http::HeaderValue::as_bytes);
    header_values(headers, &[name.as_str()])
        .all(|other| Some(other) == value)
        .then_some(value)
        .ok_or(Ambiguous)
}
