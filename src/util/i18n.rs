//! The pages' texts, in the reader's language and with the app's own wording.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::{FluentArgs, FluentResource, FluentValue};

/// The app's own wording, by language and then by the text's name.
pub(crate) type Wording = BTreeMap<String, BTreeMap<String, String>>;

const ENGLISH: &str = concat!(
    include_str!("i18n/en.ftl"),
    include_str!("i18n/en.provider.ftl")
);
const SOURCES: [(&str, &str); 3] = [
    ("en", ENGLISH),
    (
        "de",
        concat!(
            include_str!("i18n/de.ftl"),
            include_str!("i18n/de.provider.ftl")
        ),
    ),
    (
        "es",
        concat!(
            include_str!("i18n/es.ftl"),
            include_str!("i18n/es.provider.ftl")
        ),
    ),
];

static BUNDLES: LazyLock<Vec<(&str, FluentBundle<FluentResource>)>> = LazyLock::new(|| {
    let bundle = |(language, source): (&'static str, &str)| {
        let mut bundle = FluentBundle::new_concurrent(language.parse().into_iter().collect());
        // Direction marks around values would end up in mail and in what people copy.
        bundle.set_use_isolating(false);
        let resource =
            FluentResource::try_new(source.to_owned()).unwrap_or_else(|(partial, _)| partial);
        bundle.add_resource_overriding(resource);
        (language, bundle)
    };
    SOURCES.into_iter().map(bundle).collect()
});

/// The name of every text.
pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    names_in(ENGLISH)
}

fn names_in(source: &'static str) -> impl Iterator<Item = &'static str> {
    source
        .lines()
        .filter(|line| line.starts_with(|c: char| c.is_ascii_lowercase()))
        .filter_map(|line| Some(line.split_once(" =")?.0))
}

#[derive(Clone)]
pub(crate) struct Texts {
    pub(crate) language: String,
    wording: Arc<Wording>,
}

impl Texts {
    /// Takes the available language that `Accept-Language` ranks highest, or else `default`, or English.
    pub(crate) fn choose(default: Option<&str>, wording: &Arc<Wording>, accepted: &str) -> Self {
        let ranked = accepted.split(',').take(32).filter_map(|item| {
            let (tag, weight) = item.split_once(';').unwrap_or((item, "q=1"));
            let weight: f32 = weight.trim().strip_prefix("q=")?.parse().ok()?;
            let language = tag.trim().split('-').next()?.to_ascii_lowercase();
            let is_offered = wording.contains_key(&language)
                || SOURCES.iter().any(|(known, _)| *known == language);
            (is_offered && weight > 0.0).then_some((language, weight))
        });
        let best = ranked.reduce(|best, next| if next.1 > best.1 { next } else { best });
        let language = match best {
            Some((language, _)) => language,
            None => default.unwrap_or("en").to_owned(),
        };
        Self {
            language,
            wording: Arc::clone(wording),
        }
    }

    /// A text with its values filled in. One that a language lacks comes in English.
    pub(crate) fn find(&self, name: &str, values: &[(&str, String)]) -> Option<String> {
        [self.language.as_str(), "en"]
            .into_iter()
            .find_map(|language| {
                let own = self.wording.get(language).and_then(|texts| texts.get(name));
                own.map(|text| fill(text, values))
                    .or_else(|| built_in(language, name, values))
            })
    }

    pub(crate) fn get(&self, name: &str, values: &[(&str, String)]) -> String {
        self.find(name, values).unwrap_or_else(|| name.to_owned())
    }
}

/// Fills in `{name}` in one pass, so that a value is never searched for further names.
fn fill(text: &str, values: &[(&str, String)]) -> String {
    let mut pieces = text.split('{');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |filled, piece| {
        let known = piece
            .split_once('}')
            .and_then(|(name, rest)| Some((&values.iter().find(|(key, _)| *key == name)?.1, rest)));
        match known {
            Some((value, rest)) => filled + value + rest,
            None => filled + "{" + piece,
        }
    })
}

fn built_in(language: &str, name: &str, values: &[(&str, String)]) -> Option<String> {
    let (_, bundle) = BUNDLES.iter().find(|(known, _)| *known == language)?;
    let mut args = FluentArgs::new();
    for (key, value) in values {
        // Only a count chooses a plural. Anything else stays as it was typed.
        args.set(
            *key,
            if *key == "count" {
                FluentValue::try_number(value)
            } else {
                value.as_str().into()
            },
        );
    }
    let pattern = bundle.get_message(name)?.value()?;
    Some(
        bundle
            .format_pattern(pattern, Some(&args), &mut Vec::new())
            .into_owned(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_language_has_every_text() {
        for (language, source) in SOURCES {
            assert!(
                FluentResource::try_new(source.to_owned()).is_ok(),
                "{language}"
            );
            assert_eq!(
                names_in(source).collect::<Vec<_>>(),
                names().collect::<Vec<_>>(),
                "{language}"
            );
        }
    }
}
