//! `identity.login`: the app's own sign-in and sign-out.

use std::time::Duration;

use http::StatusCode;

use super::{DEFAULT_LIFETIME, cookie_name};
use crate::inspect::cookie::CookieName;
use crate::inspect::name::FieldName;
use crate::inspect::router::Router;
use crate::policy::item::{Item, Section};
use crate::policy::route::{self, Context, Route, SIGN_IN, Selector};
use crate::policy::{Target, app_path};

const KEYS: [&str; 15] = [
    "match",
    "where",
    "user_field",
    "password_field",
    "name_first",
    "success",
    "failure",
    "callback",
    "session_cookie",
    "unknown_session",
    "logout",
    "lifetime",
    "step_up",
    "rules",
    "at_least",
];
const SHAPE_KEYS: [&str; 4] = ["status", "location", "json", "text"];

#[derive(Debug)]
pub(crate) struct Login {
    pub(crate) selector: Selector,
    /// Without it, `whoami` says who has signed in.
    pub(crate) user_field: Option<FieldName>,
    pub(crate) password_field: Option<FieldName>,
    /// The name comes in one request, and the password in the next.
    pub(crate) is_name_first: bool,
    pub(crate) success: Option<AnswerShape>,
    /// A success has to change the session cookie.
    pub(crate) needs_new_cookie: bool,
    pub(crate) failure: Option<AnswerShape>,
    /// Other requests that sign in, after which `whoami` says whom.
    pub(crate) callback: Option<Selector>,
    pub(crate) cookie: CookieName,
    /// A sign-in may bring a session that the gateway never saw issued.
    pub(crate) keeps_unknown_session: bool,
    pub(crate) logout: Option<Selector>,
    pub(super) lifetime: Duration,
}

/// What an answer of the app's looks like. Every part that is given has to hold.
#[derive(Debug)]
pub(crate) struct AnswerShape {
    pub(crate) statuses: Vec<StatusCode>,
    pub(crate) location: Option<String>,
    /// JSON pointers, each with its value.
    pub(crate) json: Vec<(String, String)>,
    pub(crate) text: Option<String>,
}

impl Login {
    pub(super) fn parse(
        item: Item<'_>,
        context: &Context<'_>,
        has_whoami: bool,
        router: &mut Router<Target>,
        sign_in: &mut Route,
    ) -> Option<Self> {
        let section = item.section(&KEYS)?;
        let step_up = section.or("step_up", false, Item::flag);
        *sign_in = Route::scored(SIGN_IN, Vec::new(), &section, context);
        sign_in.is_shadow |= !step_up;

        let selector = Selector::read(&section, context.lists);
        let logout = section.optional("logout", |item| requests(item, context));
        let callback = section.optional("callback", |item| {
            let help = "add `identity.whoami`";
            item.require(has_whoami, "a callback does not name its user", help);
            requests(item, context)
        });
        for (selector, target) in [
            (&selector, Target::SignIn),
            (&callback, Target::Callback),
            (&logout, Target::SignOut),
        ] {
            for pattern in selector.iter().flat_map(|it| &it.patterns) {
                router.add(pattern, target);
            }
        }

        if !has_whoami {
            section.required_item("user_field");
        }
        if !has_whoami || section.get("user_field").is_some() {
            section.required_item("success");
        }
        let (success, needs_new_cookie) = section.optional("success", success).unzip();
        let cookie = section.required("session_cookie", cookie_name);
        Some(Self {
            user_field: section.optional("user_field", route::name),
            password_field: section.optional("password_field", route::name),
            is_name_first: section.or("name_first", false, |item| name_first(item, &section)),
            success,
            needs_new_cookie: needs_new_cookie.unwrap_or(false),
            failure: section.optional("failure", failure),
            callback,
            keeps_unknown_session: section.or("unknown_session", false, |item| {
                item.choice(&[("drop", false), ("keep", true)])
            }),
            logout,
            lifetime: section.or("lifetime", DEFAULT_LIFETIME, Item::period),
            selector: selector?,
            cookie: cookie?,
        })
    }

    /// Whether the body of an answer can tell success from failure.
    pub(crate) fn reads_answer(&self) -> bool {
        let mut shapes = self.success.iter().chain(&self.failure);
        shapes.any(AnswerShape::reads_body)
    }
}

impl AnswerShape {
    fn read(section: &Section<'_>, highest_status: u16) -> Self {
        let status = |item: Item<'_>| StatusCode::from_u16(item.number(200..=highest_status)?).ok();
        let member = |(path, item): (&str, Item<'_>)| {
            let path = path.strip_prefix("$.").unwrap_or(path);
            let escaped = path.replace('~', "~0").replace('/', "~1");
            Some((format!("/{}", escaped.replace('.', "/")), item.text()?))
        };
        let members = section.entries("json").into_iter();
        Self {
            statuses: section.or("status", Vec::new(), |item| item.non_empty_list(status)),
            location: section.optional("location", location),
            json: members.filter_map(member).collect(),
            text: section.optional("text", |item| {
                item.parse(|text| match text.trim() {
                    "" => Err("expected some words of the page"),
                    _ => Ok(text.to_owned()),
                })
            }),
        }
    }

    pub(crate) fn reads_body(&self) -> bool {
        !self.json.is_empty() || self.text.is_some()
    }
}

/// Also gives `new_cookie`.
fn success(item: Item<'_>) -> Option<(AnswerShape, bool)> {
    let section = item.section(&[&SHAPE_KEYS[..], &["new_cookie"]].concat())?;
    let needs_new_cookie = section.or("new_cookie", false, Item::flag);
    let shape = AnswerShape::read(&section, 399);
    if !needs_new_cookie && !shape.reads_body() {
        section.required_item("status");
    }
    Some((shape, needs_new_cookie))
}

fn failure(item: Item<'_>) -> Option<AnswerShape> {
    let section = item.section(&SHAPE_KEYS)?;
    let shape = AnswerShape::read(&section, 599);
    if shape.location.is_none() && !shape.reads_body() {
        section.required_item("status");
    }
    Some(shape)
}

fn location(item: Item<'_>) -> Option<String> {
    let text = item.text()?;
    match text.starts_with('/') {
        true => Some(app_path::absolute(item.app_path(), &text)),
        false => Some(text),
    }
}

fn name_first(item: Item<'_>, login: &Section<'_>) -> Option<bool> {
    let is_on = item.flag()?;
    let has_fields = login.get("user_field").is_some() && login.get("password_field").is_some();
    item.require(
        has_fields || !is_on,
        "the two requests cannot be told apart",
        "add `user_field` and `password_field`",
    )?;
    Some(is_on)
}

/// Patterns, or `{ match, where }`.
fn requests(item: Item<'_>, context: &Context<'_>) -> Option<Selector> {
    if item.is_map() {
        return Selector::read(&item.section(&["match", "where"])?, context.lists);
    }
    Some(Selector {
        patterns: route::patterns(item)?,
        ..Selector::default()
    })
}
