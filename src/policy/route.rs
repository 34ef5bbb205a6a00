//! The `routes` section: what is guarded, which fields are read, and the rules.

use std::collections::BTreeMap;
use std::time::Duration;

use super::biometric;
use super::expr::{Condition, Scope, Tracked};
use super::item::{Item, Section};
use super::lists::Lists;
use super::signals::Severity;
use super::step_up::Tier;
use crate::inspect::BodyType;
use crate::inspect::field::{Field, FieldValue, Kind, Reading};
use crate::inspect::name::Name;
use crate::inspect::number::Format;
use crate::inspect::router::Pattern;
use crate::util::text::{printable, suggest};

pub(crate) const SIGN_IN: &str = "sign_in";

const KEYS: [&str; 16] = [
    "action",
    "match",
    "except",
    "where",
    "body",
    "fields",
    "describe",
    "rules",
    "at_least",
    "fresh_for",
    "mode",
    "user_field",
    "wait",
    "release",
    "on_outage",
    "biometric",
];

/// What the rest of the file offers to a route.
pub(super) struct Context<'a> {
    pub(super) lists: &'a Lists,
    pub(super) tiers: &'a [Tier],
    /// Includes tiers that have mistakes, so that naming one is no second mistake.
    pub(super) tier_names: Vec<&'a str>,
    pub(super) is_shadow: bool,
    pub(super) signals_score: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Route {
    pub(crate) action: String,
    pub(crate) selector: Selector,
    pub(crate) body: Option<BodyType>,
    pub(crate) fields: Vec<Field>,
    describe: Vec<Piece>,
    pub(crate) rules: Vec<Rule>,
    /// What the rules ask of the user's past, and so what has to be remembered.
    pub(crate) tracked: Vec<Tracked>,
    /// The score of the lowest tier that applies.
    pub(crate) at_least: Option<i32>,
    pub(crate) fresh_for: Option<Duration>,
    pub(crate) is_shadow: bool,
    /// Nobody is signed in here: this field names the user.
    pub(crate) user_field: Option<Name>,
    /// Keep the connection open this long for an approval from another device.
    pub(crate) wait: Option<Duration>,
    /// The gateway sends the request by itself once it is approved, and keeps the answer.
    pub(crate) self_release: bool,
    pub(crate) on_outage: Outage,
    pub(crate) biometric: Option<biometric::Overrides>,
}

/// Which requests something applies to.
#[derive(Debug, Default)]
pub(crate) struct Selector {
    pub(crate) patterns: Vec<Pattern>,
    pub(crate) except: Vec<Pattern>,
    pub(crate) condition: Option<Condition>,
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) name: String,
    pub(crate) when: Condition,
    pub(crate) score: i32,
    pub(crate) then: Option<Then>,
    /// Raise a fraud event of this severity.
    pub(crate) event: Option<Severity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Then {
    Review,
    VerifyAndReview,
    Deny,
}

/// What a route does while a store that it needs is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outage {
    /// Score as for a user with no history.
    Rules,
    #[default]
    Unavailable,
    Deny,
}

#[derive(Debug)]
enum Piece {
    Text(String),
    Field(usize),
}

impl Route {
    pub(super) fn read(item: Item<'_>, context: &Context<'_>) -> Option<Self> {
        let section = item.section(&KEYS)?;
        let action = section.required("action", |item| {
            let help = "sign-ins are scored under `identity.login`";
            item.name().filter(|name| {
                item.require(name != SIGN_IN, "this name is reserved", help)
                    .is_some()
            })
        });
        let selector = Selector::read(&section, context.lists);
        let entries = section.entries("fields");
        let fields: Vec<_> = entries
            .into_iter()
            .map(|(name, item)| field(name, item))
            .collect();
        let route = Self {
            describe: section
                .optional("describe", |item| describe(item, &fields))
                .unwrap_or_default(),
            body: section.optional("body", |item| {
                item.choice(&[
                    ("form", BodyType::Form),
                    ("json", BodyType::Json),
                    ("opaque", BodyType::Opaque),
                ])
            }),
            fresh_for: section.optional("fresh_for", Item::duration),
            user_field: section.optional("user_field", name),
            biometric: section.optional("biometric", biometric::Overrides::parse),
            wait: section.optional("wait", Item::period),
            self_release: section.or("release", false, |item| {
                item.choice(&[("client", false), ("gateway", true)])
            }),
            on_outage: section.or("on_outage", Outage::default(), |item| {
                item.choice(&[
                    ("unavailable", Outage::Unavailable),
                    ("deny", Outage::Deny),
                    ("rules", Outage::Rules),
                ])
            }),
            ..Self::scored(
                action.as_deref().unwrap_or_default(),
                fields,
                &section,
                context,
            )
        };
        let can_step_up = context.signals_score || route.rules.iter().any(|rule| rule.score > 0);
        let help = "add `tiers:`, such as `high: { score: 75, verify: [totp], fresh_for: 15m }`";
        item.require(
            !can_step_up || !context.tier_names.is_empty(),
            "this route can score, but there are no tiers",
            help,
        );
        action.and(Some(Self {
            selector: selector?,
            ..route
        }))
    }

    /// Reads the keys that say how something is scored: `rules`, `at_least` and `mode`.
    pub(super) fn scored(
        action: &str,
        fields: Vec<Field>,
        section: &Section<'_>,
        context: &Context<'_>,
    ) -> Self {
        let mut tracked = Vec::new();
        let mut rules: Vec<Rule> = Vec::new();
        for item in section.list("rules") {
            let scope = Scope::Rule {
                action,
                fields: &fields,
                tracked: &mut tracked,
            };
            let Some(rule) = Rule::read(item, scope, context) else {
                continue;
            };
            let is_new = rules.iter().all(|other| other.name != rule.name);
            item.require(
                is_new,
                format!("this route has two rules named `{}`", rule.name),
                "rename one of them",
            );
            rules.push(rule);
        }
        Self {
            action: action.to_owned(),
            at_least: section
                .optional("at_least", |item| context.tier(item))
                .map(|tier| tier.score),
            is_shadow: section.or("mode", context.is_shadow, is_shadow),
            fields,
            rules,
            tracked,
            ..Self::default()
        }
    }

    pub(crate) fn reads_fields(&self) -> bool {
        !self.fields.is_empty() || self.user_field.is_some()
    }

    pub(crate) fn is_described(&self) -> bool {
        !self.describe.is_empty()
    }

    /// Each field that was given, by name, as it was typed.
    pub(crate) fn typed_fields(&self, values: &[FieldValue]) -> BTreeMap<String, String> {
        let given = self
            .fields
            .iter()
            .zip(values)
            .filter(|(_, value)| !value.typed.is_empty());
        given
            .map(|(field, value)| (field.name.clone(), typed(value)))
            .collect()
    }

    /// What the person is asked to approve, with each value as it was typed.
    pub(crate) fn describe(&self, values: &[FieldValue]) -> String {
        if self.describe.is_empty() {
            let shown: Vec<_> = self
                .typed_fields(values)
                .iter()
                .map(|(name, text)| format!("{name}: {text}"))
                .collect();
            let action = self.action.replace('_', " ");
            return if shown.is_empty() {
                action
            } else {
                format!("{action} ({})", shown.join(", "))
            };
        }
        let pieces = self.describe.iter().map(|piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Field(place) => values.get(*place).map(typed).unwrap_or_default(),
        });
        pieces.collect()
    }
}

/// Where an app could find more than one text, the person sees them all.
fn typed(value: &FieldValue) -> String {
    let texts: Vec<_> = value
        .typed
        .iter()
        .map(|typed| printable(typed.text.trim(), 200))
        .collect();
    match value.readings.first() {
        _ if !texts.is_empty() => texts.join(" / "),
        Some(Reading::Text(default)) => default.clone(),
        Some(Reading::Number(default)) => default.to_string(),
        Some(Reading::Unknown) | None => "?".to_owned(),
    }
}

impl Context<'_> {
    pub(super) fn tier(&self, item: Item<'_>) -> Option<&Tier> {
        let name = item.text()?;
        let help = suggest(&name, self.tier_names.iter().copied());
        item.require(
            self.tier_names.contains(&name.as_str()),
            format!("there is no tier `{name}`"),
            help,
        )?;
        self.tiers.iter().find(|tier| tier.name == name)
    }
}

impl Selector {
    pub(super) fn read(section: &Section<'_>, lists: &Lists) -> Option<Self> {
        let patterns = section.required("match", patterns);
        let except = section.or("except", Vec::new(), self::patterns);
        let condition =
            section.optional("where", |item| Condition::read(item, Scope::Request, lists));
        Some(Self {
            patterns: patterns?,
            except,
            condition,
        })
    }
}

pub(super) fn patterns(item: Item<'_>) -> Option<Vec<Pattern>> {
    item.non_empty_list(|item| {
        item.parse(|text| match text.contains(" /.stepgate") {
            true => Err("the paths under /.stepgate/ are the gateway's own".to_owned()),
            false => Pattern::parse(text),
        })
    })
}

impl Rule {
    fn read(item: Item<'_>, scope: Scope<'_>, context: &Context<'_>) -> Option<Self> {
        let section = item.section(&["name", "when", "score", "then", "event"])?;
        let name = section.required("name", Item::name);
        let when = section.required("when", |item| Condition::read(item, scope, context.lists));
        let then = section.optional("then", |item| {
            let then = item.choice(&[
                ("deny", Then::Deny),
                ("review", Then::Review),
                ("verify_and_review", Then::VerifyAndReview),
            ])?;
            let can_verify = then != Then::VerifyAndReview || !context.tier_names.is_empty();
            item.require(can_verify, "there is no tier to verify at", "add `tiers:`")
                .map(|()| then)
        });
        if section.get("then").is_none() && section.get("event").is_none() {
            section.required_item("score");
        }
        Some(Self {
            score: section.or("score", 0, |item| item.number(-100..=100)),
            event: section.optional("event", |item| item.choice(&Severity::NAMES)),
            name: name?,
            when: when?,
            then,
        })
    }
}

pub(super) fn is_shadow(item: Item<'_>) -> Option<bool> {
    item.choice(&[("enforce", false), ("shadow", true)])
}

pub(super) fn name(item: Item<'_>) -> Option<Name> {
    item.parse(|text| match text.contains('*') {
        true => Err("a field is one value, so its path has no wildcard"),
        false => {
            Name::new(text).ok_or("expected a field's name, such as `amount` or `payment.amount`")
        }
    })
}

/// A field with a mistake is still declared, so that the rules which read it can be checked.
fn field(key: &str, item: Item<'_>) -> Field {
    let is_word = key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !key.starts_with(|c: char| c.is_ascii_digit());
    let help = "name it with letters, digits and `_`, and give the app's own name in `from:`";
    item.key().require(
        is_word,
        format!("a rule could not name the field `{key}`"),
        help,
    );
    let section = item.section(&["type", "from", "default", "format"]);
    let get = |key| section.as_ref().and_then(|section| section.get(key));
    let kinds = [
        ("amount", Kind::Amount),
        ("number", Kind::Number),
        ("text", Kind::Text),
        ("file", Kind::File),
    ];
    let kind = section
        .as_ref()
        .and_then(|section| section.required("type", |item| item.choice(&kinds)));
    let field = Field {
        name: key.to_owned(),
        from: get("from")
            .and_then(name)
            .or_else(|| name(item.key()))
            .unwrap_or(Name::METHOD),
        kind: kind.unwrap_or(Kind::Amount),
        format: get("format").and_then(|item| {
            let is_numeric = kind.is_none_or(Kind::is_numeric);
            item.require(
                is_numeric,
                "only a number has a format",
                "remove it, or use `type: amount`",
            )?;
            item.choice(&[("1,234.56", Format::Point), ("1.234,56", Format::Comma)])
        }),
        default: get("default").and_then(Item::text),
    };
    if let (Some(item), Some(_), Some(_)) = (get("default"), kind, &field.default) {
        let is_readable = !field.value([]).readings.contains(&Reading::Unknown);
        item.require(
            is_readable,
            "this default is not a value of the field's type",
            "write a plain number, such as 0",
        );
    }
    field
}

fn describe(item: Item<'_>, fields: &[Field]) -> Option<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut rest = item.literal()?;
    while let Some((before, after)) = rest.split_once('{') {
        let Some((name, after)) = after.split_once('}') else {
            return item.error("a `{` is never closed", "write a field as `{amount}`");
        };
        let place = fields
            .iter()
            .position(|field| field.name == name)
            .or_else(|| {
                let help = suggest(name, fields.iter().map(|field| field.name.as_str()));
                item.error(format!("this route has no field `{name}`"), help)
            });
        pieces.push(Piece::Text(before.to_owned()));
        pieces.extend(place.map(Piece::Field));
        rest = after;
    }
    pieces.push(Piece::Text(rest.to_owned()));
    Some(pieces)
}
