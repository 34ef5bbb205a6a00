//! `identity.credentials`: what an app accepts beside its session cookie.

use http::HeaderName;

use super::{Whoami, cookie_name, header, one_of};
use crate::inspect::cookie::CookieName;
use crate::inspect::name::FieldName;
use crate::policy::item::{Item, Section};
use crate::policy::route;

const CARRIERS: [&str; 5] = ["cookie", "header", "param", "path_param", "connection"];

enum Entry {
    InRequest(Credential),
    Connection(Whoami),
}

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
}

impl Entry {
    fn parse(item: Item<'_>) -> Option<Self> {
        let help = "write `{ cookie: NAME }`, `{ header: NAME }` or `{ param: NAME }`";
        item.require(item.is_map(), "a credential has to say where it is", help)?;
        let section = item.section(&[&CARRIERS[..], &["whoami"]].concat())?;
        let whoami = match section.get("connection") {
            Some(_) => section.required("whoami", Whoami::of_connection),
            None => section.optional("whoami", Whoami::of_credential),
        };
        let carrier = match one_of(&section, &CARRIERS)? {
            ("connection", scheme) => {
                scheme.choice(&[("ntlm", ()), ("negotiate", ())])?;
                return whoami.map(Self::Connection);
            }
            ("cookie", item) => cookie_name(item).map(Carrier::Cookie),
            ("header", item) => key_header(item).map(Carrier::Header),
            ("param", item) => route::name(item).map(Carrier::Param),
            (_, item) => cookie_name(item).map(Carrier::PathParam),
        };
        Some(Self::InRequest(Credential {
            carrier: carrier?,
            whoami,
        }))
    }
}

/// The credentials that come in a request, and the `whoami` of a connection if that is one too.
pub(super) fn list(identity: &Section<'_>) -> (Vec<Credential>, Option<Whoami>) {
    let (mut credentials, mut connection) = (Vec::new(), None);
    let Some(item) = identity.get("credentials") else {
        return (credentials, connection);
    };
    for entry in item.non_empty_list(Entry::parse).unwrap_or_default() {
        match entry {
            Entry::InRequest(credential) => credentials.push(credential),
            Entry::Connection(whoami) => {
                let help = "keep one; it covers both NTLM and Negotiate";
                item.require(connection.is_none(), "`connection` is listed twice", help);
                connection = Some(whoami);
            }
        }
    }
    (credentials, connection)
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
