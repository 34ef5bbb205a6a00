//! What a route's `where` sees.

use std::borrow::Cow;

use http::HeaderMap;

use crate::inspect::name::header_values;
use crate::inspect::params::Params;
use crate::policy::expr::{Input, Inputs, Value};
use crate::policy::route::Selector;

pub(super) struct Request<'a> {
    pub(super) headers: &'a HeaderMap,
    /// Until the body is read, every parameter is unknown.
    pub(super) params: Option<&'a Params<'a>>,
}

impl Request<'_> {
    /// Nothing when that cannot be told.
    pub(super) fn meets(&self, selector: &Selector) -> Option<bool> {
        match &selector.condition {
            Some(condition) => condition.holds(self),
            None => Some(true),
        }
    }

    /// Servers join repeated lines with commas, and apps split a line at them.
    fn header_readings(&self, name: &str) -> Vec<Cow<'_, str>> {
        let lines: Vec<_> = header_values(self.headers, &[name])
            .map(String::from_utf8_lossy)
            .collect();
        let mut readings = Vec::new();
        for line in lines.iter().filter(|line| line.contains(',')) {
            readings.extend(
                line.split(',')
                    .map(|part| Cow::Owned(part.trim().to_owned())),
            );
        }
        if lines.len() > 1 {
            readings.push(lines.join(", ").into());
        }
        readings.extend(lines);
        readings
    }
}

impl Inputs for Request<'_> {
    fn input(&self, input: &Input) -> Value<'_> {
        let texts = match input {
            Input::Params(name) => self.params.and_then(|params| params.all_for_certain(name)),
            Input::Headers(name) => Some(self.header_readings(name)),
            Input::Field(_) | Input::HasField(_) | Input::Fact(_) => None,
        };
        match texts {
            Some(texts) => Value::List(texts.into_iter().map(Value::Text).collect()),
            None => Value::Unknown,
        }
    }
}
