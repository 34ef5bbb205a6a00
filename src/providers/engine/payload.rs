//! Builds what an engine is sent about a request, from its `send` list.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::domain::place::Place;
use crate::domain::risk::RouteMatch;
use crate::domain::risk::agent::Agent;
use crate::inspect::field::{FieldValue, Reading};
use crate::policy::engines::disclosure::{Disclosure, Fact, Source};
use crate::policy::route::Route;

const MAX_CHARS: usize = 1024;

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

pub(super) struct Payload<'a> {
    /// The listed values, as an object.
    pub(super) data: Value,
    /// The paths whose value is in doubt.
    pub(super) unclear: Vec<&'a str>,
}

pub(super) fn build<'a>(
    send: &'a Disclosure,
    facts: &Facts<'_>,
    matched: &RouteMatch<'_>,
) -> Payload<'a> {
    let mut payload = Payload {
        data: json!({}),
        unclear: Vec::new(),
    };
    for (path, source) in send.sources() {
        let (value, is_clear) = match source {
            Source::Fact(fact) => (facts.value(*fact, matched.route), true),
            Source::Fixed(text) => (text.as_str().into(), true),
            Source::Field(name) => {
                let declared = matched
                    .route
                    .fields
                    .iter()
                    .zip(&matched.fields)
                    .find(|(field, _)| field.name == *name);
                declared.map_or((Value::Null, true), |(_, value)| field(value))
            }
        };
        if !is_clear {
            payload.unclear.push(path);
        }
        if !value.is_null() {
            insert_at(&mut payload.data, path, value);
        }
    }
    payload
}

impl Facts<'_> {
    /// Null if it is unknown.
    fn value(&self, fact: Fact, route: &Route) -> Value {
        match fact {
            Fact::User => self.user.into(),
            Fact::UserIsClaimed => route.user_field.is_some().into(),
            Fact::Session => format!("{:016x}", self.session).into(),
            Fact::Device => format!("{:016x}", self.device).into(),
            Fact::UserAgent => non_empty(&self.agent.text),
            Fact::Browser => non_empty(&self.agent.browser),
            Fact::System => non_empty(&self.agent.system),
            Fact::Address => json!(self.address),
            Fact::Asn if self.place.asn == 0 => Value::Null,
            Fact::Asn => self.place.asn.into(),
            Fact::IsAnonymous => self.place.is_anonymous.into(),
            Fact::Country => non_empty(&self.place.country),
            Fact::City => non_empty(&self.place.city),
        }
    }
}

/// A field's value, and whether the app can read nothing worse. Of numbers the largest is the
/// worst; of texts there is no telling.
fn field(value: &FieldValue) -> (Value, bool) {
    let numbers = value.readings.iter().filter_map(|it| {
        if let Reading::Number(it) = it {
            Some(it)
        } else {
            None
        }
    });
    match (numbers.max(), value.readings.as_slice()) {
        (Some(largest), all) => {
            let number = largest
                .normalize()
                .to_string()
                .parse()
                .map_or(Value::Null, Value::Number);
            // Beside a reading that is unknown, even the largest could be a default of zero.
            if all.contains(&Reading::Unknown) {
                (Value::Null, false)
            } else {
                (number, true)
            }
        }
        (None, [Reading::Text(text), others @ ..]) => {
            let kept: String = text.chars().take(MAX_CHARS).collect();
            let is_clear = others.is_empty() && kept.len() == text.len();
            (kept.into(), is_clear)
        }
        (None, _) => (Value::Null, false),
    }
}

fn non_empty(text: &str) -> Value {
    if text.is_empty() {
        Value::Null
    } else {
        text.into()
    }
}

/// Puts a value at a dotted path, unless something is there already.
pub(super) fn insert_at(object: &mut Value, path: &str, value: impl Into<Value>) {
    let Some(entries) = object.as_object_mut() else {
        return;
    };
    match path.split_once('.') {
        Some((name, rest)) => insert_at(
            entries.entry(name).or_insert_with(|| json!({})),
            rest,
            value,
        ),
        None => drop(entries.entry(path).or_insert_with(|| value.into())),
    }
}
