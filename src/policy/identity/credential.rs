//! `identity.credentials`: what an app accepts beside its session cookie.

use http::HeaderName;

use super::{Whoami, cookie_name, header, one_of};
use crate::inspect::cookie::CookieName;
use crate::inspect::name::FieldName;
use crate::policy::item::{Item, Section};
use crate::policy::route;

const CARRIERS: [&str; 4] = ["cookie", "header", "param", "path_param"];

#[derive(Debug)]
pub(crate) struct Credential {
    pub(crate) carrier: Carrier,
    /// Asked with this credential alone.
    pub(crate) whoami: Option<Whoami>,
}

/// Where a request has a credential.
#[derive(Debug)]
pub(crate) enum Carrier {
    Cookie(CookieName),
    Header(HeaderName),
    Param(FieldName),
    /// A session id, as in `/home;jsessionid=…`.
    PathParam(CookieName),
}

/// What a rule can tell of a request's credentials.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CredentialKind {
    Cookie,
    Header,
    Param,
    PathParam,
    Basic,
    Bearer,
    Proxy,
    Connection,
}

impl CredentialKind {
    pub(crate) const NAMES: [(&str, Self); 8] = [
        ("cookie", Self::Cookie),
        ("header", Self::Header),
        ("param", Self::Param),
        ("path_param", Self::PathParam),
        ("basic", Self::Basic),
        ("bearer", Self::Bearer),
        ("proxy", Self::Proxy),
        ("connection", Self::Connection),
    ];
}

impl Carrier {
    pub(crate) fn kind(&self) -> CredentialKind {
        match self {
            Self::Cookie(_) => CredentialKind::Cookie,
            Self::Header(_) => CredentialKind::Header,
            Self::Param(_) => CredentialKind::Param,
            Self::PathParam(_) => CredentialKind::PathParam,
        }
    }
}

impl Credential {
    pub(super) fn cookie(name: CookieName) -> Self {
        Self {
            carrier: Carrier::Cookie(name),
            whoami: None,
        }
    }

    fn parse(item: Item<'_>) -> Option<Self> {
        let section = item.section(&[&CARRIERS[..], &["whoami"]].concat())?;
        let whoami = section.optional("whoami", Whoami::of_credential);
        let carrier = match one_of(&section, &CARRIERS)? {
            ("cookie", item) => Carrier::Cookie(cookie_name(item)?),
            ("header", item) => Carrier::Header(key_header(item)?),
            ("param", item) => Carrier::Param(route::name(item)?),
            (_, item) => Carrier::PathParam(cookie_name(item)?),
        };
        Some(Self { carrier, whoami })
    }
}

pub(super) fn list(identity: &Section<'_>) -> Vec<Credential> {
    identity.or("credentials", Vec::new(), |item| {
        item.non_empty_list(Credential::parse)
    })
}

fn key_header(item: Item<'_>) -> Option<HeaderName> {
    let name = header(item)?;
    item.require(
        name != http::header::COOKIE,
        "cookies are listed one by one",
        "write `{ cookie: NAME }`",
    )?;
    Some(name)
}
