//! What a case expects of a request, and what came of it.

use std::collections::BTreeSet;

use crate::domain::risk::{Decision, Outcome};
use crate::policy::item::Item;

const UNGUARDED: &str = "unguarded";
const REFUSED: &str = "refused";
const NONE: &str = "none";

type Read = fn(Item<'_>) -> Option<String>;

/// Each property that is expected: its name, its value as [`Found`] shows it, and where it stands.
pub(super) struct Expect<'a>(Vec<(&'static str, String, Item<'a>)>);

pub(super) struct Found {
    properties: [(&'static str, String); 4],
    why: String,
}

impl<'a> Expect<'a> {
    /// An outcome alone, or a section.
    pub(super) fn read(item: Item<'a>) -> Option<Self> {
        if !item.is_map() {
            return Some(Self(vec![("outcome", outcome(item)?, item)]));
        }
        let readers: [(&str, Read); 4] = [
            ("outcome", outcome),
            ("tier", |item| item.name()),
            ("score", |item| {
                item.number(0..=100).map(|score| score.to_string())
            }),
            ("reasons", |item| {
                Some(set(item.list().into_iter().filter_map(Item::literal)))
            }),
        ];
        let section = item.section(&readers.map(|(name, _)| name))?;
        item.require(
            !item.entries().is_empty(),
            "this expects nothing",
            "give `outcome`, `tier`, `score` or `reasons`",
        )?;
        let given = readers
            .into_iter()
            .filter_map(|(name, read)| section.optional(name, |it| Some((name, read(it)?, it))));
        Some(Self(given.collect()))
    }

    /// Notes the first property that differs, at its place in the file.
    pub(super) fn check(&self, found: &Found, case: &str) -> Option<()> {
        self.0.iter().try_for_each(|(name, expected, item)| {
            let (_, actual) = found.properties.iter().find(|(known, _)| known == name)?;
            item.require(
                actual == expected,
                format!("{case}: expected {name} {expected}, found {actual}"),
                &found.why,
            )
        })
    }
}

fn outcome(item: Item<'_>) -> Option<String> {
    let names = Outcome::ALL
        .map(Outcome::name)
        .into_iter()
        .chain([UNGUARDED, REFUSED]);
    item.choice(&names.map(|name| (name, name)).collect::<Vec<_>>())
        .map(str::to_owned)
}

fn set<'a>(names: impl Iterator<Item = &'a str>) -> String {
    format!(
        "[{}]",
        Vec::from_iter(names.collect::<BTreeSet<_>>()).join(", ")
    )
}

impl Found {
    pub(super) fn of(decision: Option<&Decision<'_>>) -> Self {
        let Some(decision) = decision else {
            return Self::unscored(UNGUARDED, "no route scores it".to_owned());
        };
        let reasons = || decision.reasons.iter();
        let points: String = reasons()
            .map(|reason| format!(", {} {:+}", reason.name, reason.score))
            .collect();
        Self {
            properties: [
                ("outcome", decision.outcome.name().to_owned()),
                (
                    "tier",
                    decision.tier.map_or(NONE, |tier| &tier.name).to_owned(),
                ),
                ("score", decision.score.to_string()),
                ("reasons", set(reasons().map(|reason| reason.name.as_str()))),
            ],
            why: format!(
                "`{}` scored {}{points}",
                decision.route.action, decision.score
            ),
        }
    }

    pub(super) fn refused(cause: String) -> Self {
        Self::unscored(REFUSED, cause)
    }

    fn unscored(outcome: &str, why: String) -> Self {
        let properties = [
            ("outcome", outcome),
            ("tier", NONE),
            ("score", NONE),
            ("reasons", "[]"),
        ];
        Self {
            properties: properties.map(|(name, value)| (name, value.to_owned())),
            why,
        }
    }
}
