//! A `whoami`: the page of an app that names its user.

use std::time::Duration;

use http::HeaderName;
use regex::Regex;

use super::{cookie_name, header, one_of};
use crate::inspect::cookie::CookieName;
use crate::inspect::name::FieldName;
use crate::policy::item::{Item, Section};
use crate::policy::{route, upstream};
use crate::util::clock::MINUTE;

const SOURCES: [&str; 3] = ["user_field", "user_selector", "user_header"];
const SETTINGS: [&str; 4] = ["path", "user_attribute", "user_pattern", "cache"];

#[derive(Debug)]
pub(crate) struct Whoami {
    pub(crate) path: http::Uri,
    pub(crate) name: NameSource,
    /// Its first group is the name, where the answer has more around it.
    pub(crate) pattern: Option<Regex>,
    pub(crate) cache: Duration,
}

/// Where the answer has the user's name.
#[derive(Clone, Debug)]
pub(crate) enum NameSource {
    Json(FieldName),
    Html {
        selector: lol_html::Selector,
        attribute: Option<String>,
    },
    Header(HeaderName),
}

impl Whoami {
    /// `identity.whoami`, with its `session_cookie`.
    pub(super) fn of_session(
        item: Item<'_>,
        needs_cookie: bool,
    ) -> Option<(Self, Option<CookieName>)> {
        let section = item.section(&[&SOURCES[..], &SETTINGS, &["session_cookie"]].concat())?;
        let cookie = match needs_cookie {
            true => section.required("session_cookie", cookie_name),
            false => section.optional("session_cookie", cookie_name),
        };
        Some((Self::read(&section)?, cookie))
    }

    pub(super) fn of_credential(item: Item<'_>) -> Option<Self> {
        Self::read(&item.section(&[&SOURCES[..], &SETTINGS].concat())?)
    }

    pub(super) fn of_connection(item: Item<'_>) -> Option<Self> {
        let section = item.section(&[&SOURCES[..], &SETTINGS].concat())?;
        if let Some(cache) = section.get("cache") {
            return cache.error("the user of a connection is never cached", "remove `cache`");
        }
        Self::read(&section)
    }

    fn read(section: &Section<'_>) -> Option<Self> {
        let path = section.required("path", upstream::path);
        let cache = section.or("cache", MINUTE, Item::duration);
        let pattern = section.optional("user_pattern", |item| item.parse(pattern));
        let attribute = section.optional("user_attribute", |item| {
            item.require(
                section.get("user_selector").is_some(),
                "only an HTML element has attributes",
                "add `user_selector`",
            )?;
            item.text()
        });
        let name = match one_of(section, &SOURCES)? {
            ("user_field", item) => NameSource::Json(route::name(item)?),
            ("user_header", item) => NameSource::Header(header(item)?),
            (_, item) => NameSource::Html {
                selector: item.parse(str::parse::<lol_html::Selector>)?,
                attribute,
            },
        };
        Some(Self {
            path: path?,
            name,
            pattern,
            cache,
        })
    }
}

fn pattern(text: &str) -> Result<Regex, &'static str> {
    Regex::new(text)
        .ok()
        .filter(|pattern| pattern.captures_len() == 2)
        .ok_or("expected a regular expression with one group, such as `User: (.+)@`")
}
