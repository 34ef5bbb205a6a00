//! The `identity` section: how the gateway learns who is asking.

mod credential;
mod login;
mod whoami;

use std::time::Duration;

use http::HeaderName;
use unicode_normalization::UnicodeNormalization;

pub(crate) use self::credential::{Carrier, Credential, CredentialKind};
pub(crate) use self::login::{AnswerShape, Login};
pub(crate) use self::whoami::{NameSource, Whoami};
use super::Target;
use super::item::{Item, Section};
use super::route::{Context, Route, SIGN_IN};
use crate::inspect::cookie::CookieName;
use crate::inspect::router::Router;
use crate::util::clock::DAY;

const MAX_USER_BYTES: usize = 256;
const DEFAULT_LIFETIME: Duration = DAY.saturating_mul(30);
const SOURCES: [&str; 5] = ["login", "header", "jwt", "whoami", "credentials"];
const SETTINGS: [&str; 4] = ["fold", "email_alias", "authorization", "ignore_cookies"];

/// The sources combine: all that a request presents have to name one user.
#[derive(Debug)]
pub(crate) struct Identity {
    login: Option<Box<Login>>,
    session_cookie: Option<CookieName>,
    /// Asked with all of a request's cookies.
    pub(crate) whoami: Option<Whoami>,
    /// Names the user, if it comes from a trusted proxy.
    pub(crate) header: Option<HeaderName>,
    pub(crate) jwt: Option<Jwt>,
    /// Everything else by which the app may know a user.
    pub(crate) credentials: Vec<Credential>,
    /// Asked on a connection that NTLM or Negotiate may have signed in.
    pub(crate) connection: Option<Whoami>,
    /// Cookies that name nobody, even if a sign-in sets them.
    pub(crate) ignored_cookies: Vec<CookieName>,
    /// The app takes `Alice` and `alice` for one user.
    ignores_case: bool,
    /// An enrolled user's e-mail address names that user at sign-in.
    pub(crate) email_alias: bool,
    /// The app does not sign anyone in by an `Authorization` header that comes beside its cookie.
    pub(crate) ignores_authorization: bool,
}

#[derive(Debug)]
pub(crate) struct Jwt {
    pub(crate) jwks_url: String,
    pub(crate) issuer: String,
    pub(crate) audience: Vec<String>,
    pub(crate) user_claim: String,
    /// Read the token from this header, in place of `Authorization: Bearer`.
    pub(crate) header: Option<HeaderName>,
}

impl Identity {
    /// Also returns the route by which sign-ins are scored.
    pub(super) fn parse(
        item: Item<'_>,
        context: &Context<'_>,
        router: &mut Router<Target>,
    ) -> Option<(Self, Route)> {
        let section = item.section(&[&SOURCES[..], &SETTINGS].concat())?;
        item.require(
            SOURCES.iter().any(|key| section.get(key).is_some()),
            "`identity` has no source",
            "add `login`, `header`, `jwt`, `whoami` or `credentials`",
        );
        let has_whoami = section.get("whoami").is_some();
        let has_login = section.get("login").is_some();
        let mut sign_in = Route::scored(SIGN_IN, Vec::new(), &section.nested("", &[]), context);
        let login = section.optional("login", |item| {
            Login::parse(item, context, has_whoami, router, &mut sign_in)
        });
        let (whoami, asked_cookie) = section
            .optional("whoami", |item| Whoami::of_session(item, !has_login))
            .unzip();
        let (mut credentials, connection) = credential::list(&section);
        let session_cookie = match (&login, asked_cookie.flatten()) {
            (Some(login), Some(other)) if login.cookie != other => {
                credentials.push(Credential::cookie(other));
                Some(login.cookie.clone())
            }
            (Some(login), _) => Some(login.cookie.clone()),
            (None, cookie) => cookie,
        };
        let identity = Self {
            login: login.map(Box::new),
            session_cookie,
            whoami,
            header: section.optional("header", header),
            jwt: section.optional("jwt", Jwt::parse),
            credentials,
            connection,
            ignored_cookies: section.or("ignore_cookies", Vec::new(), |item| {
                item.non_empty_list(cookie_name)
            }),
            ignores_case: section.or("fold", true, |item| {
                item.choice(&[("case", true), ("none", false)])
            }),
            email_alias: section.or("email_alias", true, Item::flag),
            ignores_authorization: section.or("authorization", false, |item| {
                item.choice(&[("refuse", false), ("ignore", true)])
            }),
        };
        Some((identity, sign_in))
    }

    /// The one spelling under which the gateway knows this user, if it is a usable name.
    pub(crate) fn canonical(&self, spelling: &str) -> Option<String> {
        let name = spelling.trim();
        // Normalising is slow, and never shortens a text by more than this.
        if name.len() > 16 * MAX_USER_BYTES {
            return None;
        }
        let name = match self.ignores_case {
            true if name.is_ascii() => name.to_ascii_lowercase(),
            true => name.nfkc().collect::<String>().to_lowercase(),
            false => name.to_owned(),
        };
        let is_valid =
            (1..=MAX_USER_BYTES).contains(&name.len()) && !name.contains(char::is_control);
        is_valid.then_some(name)
    }

    /// The app's session cookie, where identity rests on one.
    pub(crate) fn cookie(&self) -> Option<&CookieName> {
        self.session_cookie.as_ref()
    }

    pub(crate) fn login(&self) -> Option<&Login> {
        self.login.as_deref()
    }

    /// How long a session is remembered after its sign-in or its last new cookie.
    pub(crate) fn lifetime(&self) -> Duration {
        self.login().map_or(DEFAULT_LIFETIME, |it| it.lifetime)
    }

    /// Whether the app might act for the user of a connection, in place of the one whom a request names.
    pub(crate) fn heeds_connections(&self) -> bool {
        self.connection.is_some() || (self.header.is_none() && !self.ignores_authorization)
    }

    /// Whether an app could take `;name=` for a listed `path_param`.
    pub(crate) fn lists_path_param(&self, name: &[u8]) -> bool {
        let is_it =
            |it: &Credential| matches!(&it.carrier, Carrier::PathParam(own) if own.resembles(name));
        self.credentials.iter().any(is_it)
    }

    /// Whether a query or a body can carry a listed credential.
    pub(crate) fn has_param_credential(&self) -> bool {
        let is_param = |it: &Credential| matches!(it.carrier, Carrier::Param(_));
        self.credentials.iter().any(is_param)
    }

    /// What a made-up request is taken to have come with.
    pub(crate) fn usual_credential(&self) -> CredentialKind {
        match self.credentials.first() {
            _ if self.session_cookie.is_some() => CredentialKind::Cookie,
            _ if self.jwt.is_some() => CredentialKind::Bearer,
            _ if self.connection.is_some() && self.header.is_none() => CredentialKind::Connection,
            Some(first) if self.header.is_none() => first.carrier.kind(),
            _ => CredentialKind::Proxy,
        }
    }
}

impl Jwt {
    fn parse(item: Item<'_>) -> Option<Self> {
        let section = item.section(&["jwks_url", "issuer", "audience", "user_claim", "header"])?;
        let jwks_url = section.required("jwks_url", secure_url);
        let issuer = section.required("issuer", Item::text);
        Some(Self {
            user_claim: section.or("user_claim", "sub".to_owned(), Item::text),
            header: section.optional("header", header),
            audience: section.required("audience", |item| item.non_empty_list(Item::text))?,
            jwks_url: jwks_url?,
            issuer: issuer?,
        })
    }

    pub(crate) fn header(&self) -> HeaderName {
        self.header.clone().unwrap_or(http::header::AUTHORIZATION)
    }
}

fn cookie_name(item: Item<'_>) -> Option<CookieName> {
    item.parse(CookieName::parse)
}

/// The one of `keys` that a section has.
fn one_of<'a, 'k>(section: &Section<'a>, keys: &[&'k str]) -> Option<(&'k str, Item<'a>)> {
    let mut given = keys
        .iter()
        .filter_map(|key| Some((*key, section.get(key)?)));
    match (given.next(), given.next()) {
        (Some(only), None) => Some(only),
        _ => section.item.error(
            format!("this takes exactly one of `{}`", keys.join("`, `")),
            "give one of those keys",
        ),
    }
}

fn header(item: Item<'_>) -> Option<HeaderName> {
    item.parse(|text| match text.parse::<HeaderName>() {
        Ok(name) if name.as_str().starts_with("stepgate") => {
            Err("the gateway removes its own headers from requests")
        }
        name => name.map_err(|_| "expected a header's name, such as X-Remote-User"),
    })
}

/// The URL of something that the gateway trusts: HTTPS, or plain HTTP on this machine.
pub(crate) fn secure_url(item: Item<'_>) -> Option<String> {
    let url = item.url()?;
    let is_safe = url.scheme() == "https"
        || crate::util::http_client::is_loopback(url.host_str().unwrap_or_default());
    item.require(
        is_safe,
        "this URL is not encrypted",
        "use https://; plain HTTP is allowed for loopback only",
    )?;
    item.text()
}
