//! The `identity` section: how the gateway learns who is asking.

use std::time::Duration;

use http::{HeaderName, StatusCode};
use unicode_normalization::UnicodeNormalization;

use super::item::{Item, Section};
use super::route::{self, Context, Route, SIGN_IN, Selector};
use super::{Target, upstream};
use crate::inspect::cookie::CookieName;
use crate::inspect::name::FieldName;
use crate::inspect::router::Router;
use crate::util::clock::{DAY, MINUTE};

const MAX_USER_BYTES: usize = 256;
const SOURCES: [&str; 4] = ["login", "header", "jwt", "whoami"];

#[derive(Debug)]
pub(crate) struct Identity {
    pub(crate) source: Source,
    /// The app takes `Alice` and `alice` for one user.
    ignores_case: bool,
    /// An enrolled user's e-mail address names that user at sign-in.
    pub(crate) email_alias: bool,
    /// The app does not sign anyone in by an `Authorization` header that comes beside its cookie.
    pub(crate) ignores_authorization: bool,
}

#[derive(Debug)]
pub(crate) enum Source {
    Login(Box<Login>),
    Header(HeaderName),
    Jwt(Jwt),
    Whoami(Whoami),
}

#[derive(Debug)]
pub(crate) struct Login {
    pub(crate) selector: Selector,
    pub(crate) user_field: FieldName,
    pub(crate) password_field: Option<FieldName>,
    pub(crate) success: Success,
    pub(crate) cookie: CookieName,
    pub(crate) logout: Option<Selector>,
    /// How long a session is remembered after its sign-in or its last new cookie.
    pub(crate) lifetime: Duration,
}

#[derive(Debug)]
pub(crate) struct Success {
    /// With none, the new cookie alone decides.
    pub(crate) statuses: Vec<StatusCode>,
    pub(crate) location: Option<String>,
    pub(crate) new_cookie: bool,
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

#[derive(Debug)]
pub(crate) struct Whoami {
    pub(crate) path: http::Uri,
    pub(crate) cookie: CookieName,
    pub(crate) user_field: FieldName,
    pub(crate) cache: Duration,
}

impl Identity {
    /// Also returns the route by which sign-ins are scored.
    pub(super) fn parse(
        item: Item<'_>,
        context: &Context<'_>,
        router: &mut Router<Target>,
    ) -> Option<(Self, Route)> {
        let section =
            item.section(&[&SOURCES[..], &["fold", "email_alias", "authorization"]].concat())?;
        let ignores_case = section.or("fold", true, |item| {
            item.choice(&[("case", true), ("none", false)])
        });
        let email_alias = section.or("email_alias", true, Item::flag);
        let ignores_authorization = section.or("authorization", false, |item| {
            item.choice(&[("refuse", false), ("ignore", true)])
        });
        let mut sign_in = Route::scored(SIGN_IN, Vec::new(), &section.nested("", &[]), context);
        let sources = [
            section
                .optional("login", |item| {
                    Login::parse(item, context, router, &mut sign_in)
                })
                .map(Box::new)
                .map(Source::Login),
            section.optional("header", header).map(Source::Header),
            section.optional("jwt", Jwt::parse).map(Source::Jwt),
            section
                .optional("whoami", Whoami::parse)
                .map(Source::Whoami),
        ];
        let given = SOURCES
            .iter()
            .filter(|key| section.get(key).is_some())
            .count();
        item.require(
            given == 1,
            "`identity` takes exactly one source",
            "choose `login`, `header`, `jwt` or `whoami`",
        )?;
        let source = sources.into_iter().flatten().next()?;
        Some((
            Self {
                source,
                ignores_case,
                email_alias,
                ignores_authorization,
            },
            sign_in,
        ))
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
        match &self.source {
            Source::Login(login) => Some(&login.cookie),
            Source::Whoami(whoami) => Some(&whoami.cookie),
            Source::Header(_) | Source::Jwt(_) => None,
        }
    }

    pub(crate) fn login(&self) -> Option<&Login> {
        match &self.source {
            Source::Login(login) => Some(login),
            _ => None,
        }
    }
}

impl Login {
    const KEYS: [&str; 11] = [
        "match",
        "where",
        "user_field",
        "password_field",
        "success",
        "session_cookie",
        "logout",
        "lifetime",
        "step_up",
        "rules",
        "at_least",
    ];

    fn parse(
        item: Item<'_>,
        context: &Context<'_>,
        router: &mut Router<Target>,
        sign_in: &mut Route,
    ) -> Option<Self> {
        let section = item.section(&Self::KEYS)?;
        let step_up = section.or("step_up", false, Item::flag);
        *sign_in = Route::scored(SIGN_IN, Vec::new(), &section, context);
        sign_in.is_shadow |= !step_up;
        let selector = Selector::read(&section, context.lists);
        let logout = section.optional("logout", |item| {
            if item.is_map() {
                Selector::read(&item.section(&["match", "where"])?, context.lists)
            } else {
                Some(Selector {
                    patterns: route::patterns(item)?,
                    ..Selector::default()
                })
            }
        });
        for (selector, target) in [(&selector, Target::SignIn), (&logout, Target::SignOut)] {
            selector
                .iter()
                .flat_map(|it| &it.patterns)
                .for_each(|pattern| router.add(pattern, target));
        }
        let user_field = section.required("user_field", route::name);
        let success = section.required("success", Success::parse);
        let cookie = session_cookie(&section);
        Some(Self {
            password_field: section.optional("password_field", route::name),
            lifetime: section.or("lifetime", DAY * 30, Item::period),
            logout,
            selector: selector?,
            user_field: user_field?,
            success: success?,
            cookie: cookie?,
        })
    }
}

impl Success {
    fn parse(item: Item<'_>) -> Option<Self> {
        let section = item.section(&["status", "location", "new_cookie"])?;
        let status = |item: Item<'_>| StatusCode::from_u16(item.number(200..=399)?).ok();
        let new_cookie = section.or("new_cookie", false, Item::flag);
        Some(Self {
            location: section.optional("location", Item::text),
            new_cookie,
            statuses: match section.get("status") {
                None if new_cookie => Vec::new(),
                _ => section.required("status", |item| item.non_empty_list(status))?,
            },
        })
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
}

impl Whoami {
    fn parse(item: Item<'_>) -> Option<Self> {
        let section = item.section(&["path", "session_cookie", "user_field", "cache"])?;
        let path = section.required("path", upstream::path);
        let cookie = session_cookie(&section);
        Some(Self {
            cache: section.or("cache", MINUTE, Item::duration),
            user_field: section.required("user_field", route::name)?,
            path: path?,
            cookie: cookie?,
        })
    }
}

fn session_cookie(section: &Section<'_>) -> Option<CookieName> {
    section.required("session_cookie", |item| item.parse(CookieName::parse))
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
