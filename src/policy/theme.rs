//! The `page` and `client_script` keys: the theme of the gateway's pages for one app.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::item::{Item, Section};
use crate::util::i18n::{self, Texts, Wording};
use crate::util::text::suggest;

#[derive(Clone, Debug, Default)]
pub(crate) struct Theme {
    pub(crate) name: String,
    pub(crate) logo: Option<String>,
    /// Red, green and blue.
    pub(crate) colour: Option<[u8; 3]>,
    pub(crate) background: Option<[u8; 3]>,
    /// Where people get help: a URL, a path or a `mailto:` link.
    pub(crate) support: Option<String>,
    /// The language for readers who ask for none that there is, and for notices.
    pub(crate) language: Option<String>,
    pub(crate) wording: Arc<Wording>,
    /// Add the client script to the app's pages.
    pub(crate) injects_script: bool,
}

impl Theme {
    pub(super) fn parse(top: &Section<'_>, app: &str) -> Self {
        let page = top.nested(
            "page",
            &[
                "name",
                "logo",
                "colour",
                "background",
                "support",
                "language",
                "texts",
            ],
        );
        Self {
            name: page.or("name", app.to_owned(), Item::text),
            logo: page.optional("logo", |item| link(item, "data:image/")),
            support: page.optional("support", |item| link(item, "mailto:")),
            language: page.optional("language", language_code),
            colour: page.optional("colour", colour),
            background: page.optional("background", colour),
            wording: Arc::new(
                page.entries("texts")
                    .into_iter()
                    .map(|(code, item)| (code.to_ascii_lowercase(), wording(item)))
                    .collect(),
            ),
            injects_script: top.or("client_script", false, |item| {
                item.choice(&[("inject", true), ("manual", false)])
            }),
        }
    }

    /// The texts for a reader who sent this `Accept-Language`.
    pub(crate) fn texts(&self, accepted: &str) -> Texts {
        Texts::choose(self.language.as_deref(), &self.wording, accepted)
    }
}

fn language_code(item: Item<'_>) -> Option<String> {
    let is_code = |code: &str| {
        (2..=3).contains(&code.len()) && code.bytes().all(|byte| byte.is_ascii_alphabetic())
    };
    item.parse(|code| {
        is_code(code)
            .then(|| code.to_ascii_lowercase())
            .ok_or("expected a language's code, such as `en`")
    })
}

fn wording(language: Item<'_>) -> BTreeMap<String, String> {
    language_code(language.key());
    let texts = language.entries().into_iter().filter_map(|(name, item)| {
        let is_known = i18n::names().any(|known| known == name);
        item.key().require(
            is_known,
            format!("there is no text `{name}`"),
            suggest(name, i18n::names()),
        )?;
        Some((name.to_owned(), item.literal()?.to_owned()))
    });
    texts.collect()
}

fn link(item: Item<'_>, also: &str) -> Option<String> {
    item.parse(|text| {
        match ["https://", "http://", "/", also]
            .iter()
            .any(|start| text.starts_with(start))
        {
            true if !text.starts_with("//") => Ok(text.to_owned()),
            _ => Err(format!(
                "expected a URL, a path that starts with `/`, or `{also}…`"
            )),
        }
    })
}

fn colour(item: Item<'_>) -> Option<[u8; 3]> {
    item.parse(|text| {
        let bytes = text
            .strip_prefix('#')
            .and_then(|digits| hex::decode(digits).ok());
        bytes
            .and_then(|bytes| bytes.try_into().ok())
            .ok_or("expected a colour in quotes, such as \"#0b5fff\"")
    })
}
