//! An engine's `send` list: all that it is told about a request, and where each part goes.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::domain::risk::Ask;
use crate::domain::risk::agent::Agent;
use crate::inspect::field::{FieldValue, Reading};
use crate::policy::item::{Item, Section};
use crate::policy::route::Route;
use crate::providers::geoip::Place;
use crate::util::text::suggest;

const MAX_CHARS: usize = 1024;
const MAX_DEPTH: usize = 8;
pub(super) const USER: &str = "user.name";
pub(super) const ADDRESS: &str = "network.ip";

type Fact = fn(&Facts<'_>, &Route) -> Value;

const FACTS: [(&str, Fact); 12] = [
    (USER, |facts, _| facts.user.into()),
    ("user.claimed", |_, route| route.user_field.is_some().into()),
    ("session.id", |facts, _| format!("{:016x}", facts.session).into()),
    ("device.id", |facts, _| format!("{:016x}", facts.device).into()),
    ("device.user_agent", |facts, _| known(&facts.agent.text)),
    ("device.browser", |facts, _| known(&facts.agent.browser)),
    ("device.system", |facts, _| known(&facts.agent.system)),
    (ADDRESS, |facts, _| json!(facts.address)),
    ("network.asn", |facts, _| Some(facts.place.asn).filter(|asn| *asn != 0).into()),
    ("network.anonymous", |facts, _| facts.place.is_anonymous.into()),
    ("place.country", |facts, _| known(&facts.place.country)),
    ("place.city", |facts, _| known(&facts.place.city)),
];

/// The circumstances of a request, from which `send` picks.
pub(crate) struct Facts<'a> {
    pub(crate) decision: &'a str,
    pub(crate) user: &'a str,
    pub(crate) session: u64,
    pub(crate) device: u64,
    pub(crate) address: Option<IpAddr>,
    pub(crate) place: &'a Place,
    pub(crate) agent: &'a Agent,
}

enum Source {
    Fact(&'static str, Fact),
    Field(String),
    Fixed(String),
}

/// Each dotted place in the engine's request, with what goes there. One with a mistake has no
/// source, so that it is not reported as missing too.
pub(super) struct Disclosure(Vec<(String, Option<Source>)>);

impl Disclosure {
    /// `fields` are those of the routes that the engine is asked about, if all could be read.
    pub(super) fn read(section: &Section<'_>, reserved: &[&str], fields: Option<&[&str]>) -> Self {
        let mut all = Self(Vec::new());
        for (place, item) in section.need("send").map(Item::entries).unwrap_or_default() {
            let is_path = place.split('.').count() <= MAX_DEPTH && !place.split('.').any(str::is_empty);
            item.key().require(is_path, "this is no place in a request", "join names with dots, as in `order.amount`");
            if let Some(other) = reserved.iter().find(|other| overlap(place, other)) {
                item.key().wrong::<()>(format!("the gateway fills `{other}` itself"), "remove this line");
            } else if let Some(other) = all.places().find(|other| overlap(place, other)) {
                item.key().wrong::<()>(format!("`{place}` and `{other}` overlap"), "remove one of them");
            }
            all.0.push((place.to_owned(), Source::read(item, fields)));
        }
        all
    }

    pub(super) fn places(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(place, _)| place.as_str())
    }

    pub(super) fn has_fact(&self, fact: &str) -> bool {
        self.0.iter().any(|(_, source)| matches!(source, Some(Source::Fact(name, _)) if *name == fact))
    }

    /// Notes a mistake unless something goes to `place`.
    pub(super) fn need(&self, section: &Section<'_>, place: &str) {
        if let Some(item) = section.get("send").filter(|_| self.places().all(|it| it != place)) {
            item.wrong::<()>(format!("this engine needs `{place}`"), format!("add `{place}:` under `send`"));
        }
    }

    pub(super) fn need_with(&self, section: &Section<'_>, given: &str, place: &str) {
        if self.places().any(|it| it == given) {
            self.need(section, place);
        }
    }

    /// Notes a mistake unless the user's name goes to `place`, where feedback puts it too.
    pub(super) fn need_user(&self, section: &Section<'_>, place: &str) {
        let is_met = |(it, source): &(String, _)| it == place && matches!(source, None | Some(Source::Fact(USER, _)));
        if let Some(item) = section.get("send").filter(|_| !self.0.iter().any(is_met)) {
            item.wrong::<()>("this engine needs the user's name", format!("put `{place}: {USER}` under `send`"));
        }
    }

    /// The listed values as an object, and the places whose value is in doubt.
    pub(super) fn gather(&self, facts: &Facts<'_>, ask: &Ask<'_>) -> (Value, Vec<&str>) {
        let (mut data, mut unclear) = (json!({}), Vec::new());
        for (place, source) in &self.0 {
            let (value, is_clear) = match source {
                Some(Source::Fact(_, fact)) => (fact(facts, ask.route), true),
                Some(Source::Fixed(text)) => (text.as_str().into(), true),
                Some(Source::Field(name)) => {
                    let declared = ask.route.fields.iter().zip(&ask.fields).find(|(field, _)| field.name == *name);
                    declared.map_or((Value::Null, true), |(_, value)| field(value))
                }
                None => continue,
            };
            unclear.extend((!is_clear).then_some(place.as_str()));
            if !value.is_null() {
                fill(&mut data, place, value);
            }
        }
        (data, unclear)
    }
}

impl Source {
    fn read(item: Item<'_>, fields: Option<&[&str]>) -> Option<Self> {
        if item.is_map() {
            return item.section(&["value"])?.required("value", Item::text).map(Self::Fixed);
        }
        item.parse(|text| match (text.strip_prefix("fields."), FACTS.iter().find(|(name, _)| *name == text)) {
            (Some(name), _) => match fields.filter(|fields| !fields.contains(&name)) {
                Some(fields) => Err(format!("no route of this engine has it; {}", suggest(name, fields.to_vec()))),
                None => Ok(Self::Field(name.to_owned())),
            },
            (_, Some((name, fact))) => Ok(Self::Fact(name, *fact)),
            _ => Err(suggest(text, FACTS.iter().map(|(name, _)| *name).chain(["fields.NAME", "{ value: TEXT }"]))),
        })
    }
}

/// A field's value, and whether the app can read nothing worse. Of numbers the largest is the
/// worst; of texts there is no telling.
fn field(value: &FieldValue) -> (Value, bool) {
    let numbers = value.readings.iter().filter_map(|it| if let Reading::Number(it) = it { Some(it) } else { None });
    match (numbers.max(), value.readings.as_slice()) {
        (Some(largest), all) => {
            let number = largest.normalize().to_string().parse().map_or(Value::Null, Value::Number);
            // Beside a reading that is unknown, even the largest could be a default of zero.
            if all.contains(&Reading::Unknown) { (Value::Null, false) } else { (number, true) }
        }
        (None, [Reading::Text(text), others @ ..]) => {
            let kept: String = text.chars().take(MAX_CHARS).collect();
            let is_clear = others.is_empty() && kept.len() == text.len();
            (kept.into(), is_clear)
        }
        (None, _) => (Value::Null, false),
    }
}

fn known(text: &str) -> Value {
    Some(text).filter(|text| !text.is_empty()).into()
}

/// Whether one place is the other, or lies inside it.
fn overlap(a: &str, b: &str) -> bool {
    a.split('.').zip(b.split('.')).all(|(a, b)| a == b)
}

/// Puts a value at a dotted place, unless something is there already.
pub(super) fn fill(object: &mut Value, place: &str, value: impl Into<Value>) {
    let Some(entries) = object.as_object_mut() else { return };
    match place.split_once('.') {
        Some((name, rest)) => fill(entries.entry(name).or_insert_with(|| json!({})), rest, value),
        None => drop(entries.entry(place).or_insert_with(|| value.into())),
    }
}
