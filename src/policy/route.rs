//! The `routes` section: what is guarded, which fields are read, and the rules.

mod describe;
mod field;

use std::time::Duration;

use self::describe::Piece;
use super::expr::{Condition, Scope, Tracked};
use super::item::{Item, Section};
use super::lists::Lists;
use super::signals::Severity;
use super::step_up::Tier;
use super::{app_path, biometric};
use crate::inspect::BodyType;
use crate::inspect::field::Field;
use crate::inspect::name::FieldName;
use crate::inspect::router::Pattern;
use crate::util::text::suggest;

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
    /// `identity.credentials` lists a connection.
    pub(super) has_connection: bool,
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
    pub(crate) user_field: Option<FieldName>,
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

/// What a route does while a store that it needs is unavailable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outage {
    /// Score as for a user with no history.
    Rules,
    #[default]
    Unavailable,
    Deny,
}

impl Route {
    pub(super) fn read(item: Item<'_>, context: &Context<'_>) -> Option<Self> {
        let section = item.section(&KEYS)?;
        let action = section.required("action", |item| {
            let help = "sign-ins are scored under `identity.login`";
            let name = item.name()?;
            item.require(name != SIGN_IN, "this name is reserved", help)?;
            Some(name)
        });
        let selector = Selector::read(&section, context.lists);
        let entries = section.entries("fields");
        let fields: Vec<_> = entries
            .into_iter()
            .map(|(name, item)| field::parse(name, item))
            .collect();
        let route = Self {
            describe: section
                .optional("describe", |item| describe::parse(item, &fields))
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
                let is_gateway = item.choice(&[("client", false), ("gateway", true)])?;
                item.require(
                    !(is_gateway && context.has_connection),
                    "the gateway cannot sign in a connection, as `identity.credentials` needs",
                    "remove `release`, so that the client releases its own request",
                )?;
                Some(is_gateway)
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
        // A missing action has been reported, and only the checks above needed to go on without it.
        action?;
        Some(Self {
            selector: selector?,
            ..route
        })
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
        let except = section.or("except", Vec::new(), exemptions);
        let condition =
            section.optional("where", |item| Condition::read(item, Scope::Request, lists));
        Some(Self {
            patterns: patterns?,
            except,
            condition,
        })
    }
}

/// Where a pattern may be a full path or relative to the app's, it stands for both.
pub(super) fn patterns(item: Item<'_>) -> Option<Vec<Pattern>> {
    read_patterns(item, |path| app_path::meanings(item.app_path(), path))
}

/// An exemption has one meaning, since a second would exempt more.
fn exemptions(item: Item<'_>) -> Option<Vec<Pattern>> {
    read_patterns(item, |path| vec![app_path::absolute(item.app_path(), path)])
}

fn read_patterns(item: Item<'_>, meanings: impl Fn(&str) -> Vec<String>) -> Option<Vec<Pattern>> {
    let own = format!("{}/.stepgate", item.app_path());
    let read = |text: &str| {
        let Some((methods, path)) = text.split_once(" /") else {
            return Pattern::parse(text).map(|pattern| vec![pattern]);
        };
        let parse = |path: &String| {
            if path.starts_with(&own) {
                return Err("the paths under /.stepgate/ are the gateway's own".to_owned());
            }
            Pattern::parse(&format!("{methods} {path}"))
        };
        meanings(&format!("/{}", path.trim_end()))
            .iter()
            .map(parse)
            .collect()
    };
    Some(item.non_empty_list(|item| item.parse(read))?.concat())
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
            item.require(can_verify, "there is no tier to verify at", "add `tiers:`")?;
            Some(then)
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

pub(super) fn name(item: Item<'_>) -> Option<FieldName> {
    item.parse(|text| {
        if text.contains('*') {
            return Err("a field is one value, so its path has no wildcard");
        }
        FieldName::new(text).ok_or("expected a field's name, such as `amount` or `payment.amount`")
    })
}
