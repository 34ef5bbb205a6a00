//! Who is asking, and on which session.
//!
//! An app may accept several credentials, and the gateway cannot know which it prefers. So each
//! one that a request [presents](presented) is traced to a user, and all have to [`agree`].

mod agree;
pub(crate) mod fields;
pub(crate) mod follow;
mod jwt;
pub(crate) mod presented;
mod screen;
mod unlisted;
pub(crate) mod whoami;

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use crate::domain::credential::CredentialKinds;
use crate::domain::factors::oidc::Assurance;
use crate::domain::token::voucher::Vouchers;
use crate::inspect::cookie::Ambiguous;
use crate::inspect::name::header_values;
use crate::policy::App;
use crate::providers::jwks::KeySets;
use crate::store::{Ledger, StoreError};

#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub(crate) user: Arc<str>,
    pub(crate) session: u64,
    pub(crate) basis: Basis,
    pub(crate) credentials: CredentialKinds,
    /// How the identity provider says that it last checked the person, where a token tells.
    pub(crate) assurance: Option<Arc<Assurance>>,
}

/// What a caller's session is. Of a request's several, the first in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Basis {
    /// One that the ledger saw signing in.
    SignIn,
    /// A cookie or a key whose user the app has named.
    Whoami,
    /// An access token's.
    Token,
    /// The device, where the identity has no session of its own.
    Device,
}

impl Caller {
    pub(crate) fn named(user: &str, session: u64) -> Self {
        Self {
            user: user.into(),
            session,
            basis: Basis::SignIn,
            credentials: CredentialKinds::default(),
            assurance: None,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unidentified {
    #[error("this action needs a signed-in user; sign in again, then repeat it")]
    Unknown,
    /// With the app's `WWW-Authenticate` lines, which the client is to answer.
    #[error("the app asks you to sign in")]
    Challenged(Arc<[HeaderValue]>),
    #[error("the `{0}` of this request is not a key of any known user")]
    UnknownKey(String),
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

impl Unidentified {
    /// Whether it says nothing about the request's credentials.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::ProviderUnavailable | Self::Store(_))
    }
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

/// Identifies one client's requests to one app.
#[derive(Clone, Copy)]
pub(crate) struct Identifier<'a> {
    app: &'a Arc<App>,
    ledger: &'a Ledger,
    key_sets: &'a KeySets,
    whoami: &'a whoami::Answers,
    vouchers: Vouchers<'a>,
    /// The app is asked again, whatever it has said before.
    asks_again: bool,
    /// Whom the app has named for the connection that the request is to go on.
    connection_user: Option<&'a Arc<str>>,
}

impl Identities {
    pub(crate) fn of<'a>(&'a self, app: &'a Arc<App>, vouchers: Vouchers<'a>) -> Identifier<'a> {
        Identifier {
            app,
            ledger: &self.ledger,
            key_sets: &self.key_sets,
            whoami: &self.whoami,
            vouchers,
            asks_again: false,
            connection_user: None,
        }
    }

    /// Fails if this node may have missed a sign-out or a revocation on another.
    pub(crate) async fn ensure_current(&self) -> Result<(), StoreError> {
        self.ledger.ensure_current().await
    }
}

impl<'a> Identifier<'a> {
    pub(crate) fn on_connection_of(self, connection_user: Option<&'a Arc<str>>) -> Self {
        Self {
            connection_user,
            ..self
        }
    }

    /// For when a cached answer would not do, since it knows nothing of a sign-out.
    pub(crate) fn asking_again(self) -> Self {
        Self {
            asks_again: true,
            ..self
        }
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
        for name in names.iter().filter(|name| *name != user) {
            if self.resolve(name).await?.as_deref() != Some(user) {
                return Err(Unidentified::OtherUser);
            }
        }
        Ok(())
    }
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
