//! What a route's `where` sees.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeSet;

use http::request::Parts;

use crate::inspect::name::header_values;
use crate::inspect::params::{Bounds, Params};
use crate::inspect::{method, path};
use crate::policy::expr::{Input, Inputs, Value};
use crate::policy::route::Selector;

/// How much is known of a request's body.
#[derive(Clone, Copy)]
pub(super) enum Body<'a> {
    /// Every parameter is unknown, and so is the method if the body may override it.
    Unread { may_override: bool },
    /// The parameters of the query and the body together.
    Read(&'a Params<'a>),
}

pub(super) struct Request<'a> {
    head: &'a Parts,
    bounds: Bounds,
    body: Body<'a>,
    /// Each is worked out when a condition first asks, and is `None` if unreadable.
    query: OnceCell<Option<Params<'a>>>,
    paths: OnceCell<Option<BTreeSet<String>>>,
}

impl<'a> Request<'a> {
    pub(super) fn new(head: &'a Parts, bounds: Bounds, body: Body<'a>) -> Self {
        Self {
            head,
            bounds,
            body,
            query: OnceCell::new(),
            paths: OnceCell::new(),
        }
    }

    /// Nothing when that cannot be told.
    pub(super) fn meets(&self, selector: &Selector) -> Option<bool> {
        match &selector.condition {
            Some(condition) => condition.holds(self),
            None => Some(true),
        }
    }

    pub(super) fn query(&self) -> Option<&Params<'a>> {
        let read = || Params::from_query(self.head.uri.query(), self.bounds).ok();
        self.query.get_or_init(read).as_ref()
    }

    fn paths(&self) -> Option<Vec<Cow<'_, str>>> {
        let read = || path::texts(self.head.uri.path(), &self.head.headers).ok();
        let paths = self.paths.get_or_init(read).as_ref()?;
        Some(paths.iter().map(Cow::from).collect())
    }

    fn methods(&self) -> Option<Vec<Cow<'_, str>>> {
        let params = match self.body {
            Body::Unread { may_override: true } => return None,
            Body::Unread { .. } => self.query()?,
            Body::Read(params) => params,
        };
        let names = method::readings(&self.head.method, &self.head.headers, params)?;
        Some(names.into_iter().map(Cow::Owned).collect())
    }

    /// Servers join repeated lines with commas, and apps split a line at them.
    fn header_readings(&self, name: &str) -> Vec<Cow<'_, str>> {
        let lines: Vec<_> = header_values(&self.head.headers, &[name])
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
            Input::Params(name) => match self.body {
                Body::Unread { .. } => None,
                Body::Read(params) => params.all_for_certain(name),
            },
            Input::Query(name) => self.query().and_then(|query| query.all_for_certain(name)),
            Input::Paths => self.paths(),
            Input::Methods => self.methods(),
            Input::Headers(name) => Some(self.header_readings(name)),
            Input::Field(_) | Input::HasField(_) | Input::Fact(_) => None,
        };
        match texts {
            Some(texts) => Value::List(texts.into_iter().map(Value::Text).collect()),
            None => Value::Unknown,
        }
    }
}
