//! One call to the admin API: its caller, its parameters and its body.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;

use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Shared;
use super::error::Error;
use super::routes::Route;
use crate::domain::operator::{Credential, Operator};
use crate::policy::App;
use crate::proxy::Body;
use crate::proxy::response;

use crate::store::ledger::fraud::Query;
use crate::store::sql::Page;
use crate::util::clock::{DAY, Time};
use crate::util::text::suggest;

const MAX_NOTE: usize = 4000;
const DEFAULT_PAGE: u64 = 50;
const MAX_PAGE: u64 = 500;

pub(super) type Reply = Result<Response<Body>, Error>;

pub(super) struct Call {
    pub(super) shared: Arc<Shared>,
    pub(super) route: &'static Route,
    /// Who is calling, for the record.
    pub(super) actor: String,
    pub(super) operator: Operator,
    pub(super) credential: Credential,
    pub(super) headers: HeaderMap,
    /// The decoded segments of the path, by their names in the route.
    segments: Vec<(&'static str, String)>,
    query: Vec<(String, String)>,
    pub(super) body: Bytes,
}

impl Call {
    pub(super) async fn read(
        shared: Arc<Shared>,
        route: &'static Route,
        request: Request<Incoming>,
        operator: Operator,
        credential: Credential,
        segments: Vec<(&'static str, String)>,
    ) -> Result<Self, Error> {
        let (head, body) = request.into_parts();
        let collect = Limited::new(body, route.max_body()).collect();
        let Ok(Ok(body)) = tokio::time::timeout(shared.body_timeout, collect).await else {
            return Err(Error::invalid("body", "it is too large, or did not arrive"));
        };
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let query: Vec<_> = query
            .into_owned()
            .filter(|(_, value)| !value.is_empty())
            .collect();
        if segments
            .iter()
            .map(|(_, value)| value)
            .chain(query.iter().map(|(_, value)| value))
            .any(|text| text.contains('\0'))
        {
            return Err(Error::invalid("URL", "it has a NUL character"));
        }
        let actor = operator.name.clone();
        Ok(Self {
            shared,
            route,
            actor,
            operator,
            credential,
            headers: head.headers,
            segments,
            query,
            body: body.to_bytes(),
        })
    }

    pub(super) fn segment(&self, name: &str) -> Option<&str> {
        self.segments
            .iter()
            .find(|(key, _)| *key == name)
            .map(|(_, value)| value.as_str())
    }

    /// The records that `app`, `user`, `from` and `to` ask for, among those that the caller may see.
    pub(super) fn scope(&self) -> Result<Query, Error> {
        // A `+` that was not escaped has become a space.
        let time = |text: &str| {
            text.parse::<Time>()
                .or_else(|_| text.replace(' ', "+").parse())
        };
        // `to` includes the whole of its millisecond, or of its day.
        let end = |text: &str| {
            time(text).map(|to| {
                if text.contains(':') {
                    Time(to.0 + 1)
                } else {
                    to + DAY
                }
            })
        };
        let mut query = Query::default();
        query.from = self.parse("from", time)?;
        query.before = self.parse("to", end)?;
        if let Some(from) = query.from
            && let Some(before) = query.before
            && from >= before
        {
            return Err(Error::invalid(
                "to",
                "expected a time that is not before `from`",
            ));
        }
        query.apps = self
            .text("app")
            .map(|app| vec![app.to_owned()])
            .or_else(|| self.operator.apps.clone());
        let known_as = |user| {
            self.user(self.text("app")?, user)
                .ok()
                .map(|(_, name)| name)
        };
        query.user = self
            .text("user")
            .map(|user| known_as(user).unwrap_or_else(|| user.to_owned()));
        Ok(query)
    }

    /// Fails on a query parameter that is not one of these, since a misspelt filter would
    /// otherwise return everything.
    pub(super) fn takes(&self, known: &[&str]) -> Result<(), Error> {
        if let Some(twice) = known
            .iter()
            .find(|name| self.query.iter().filter(|(key, _)| key == *name).count() > 1)
        {
            return Err(Error::invalid(twice, "give it once"));
        }
        match self
            .query
            .iter()
            .find(|(name, _)| !known.contains(&name.as_str()))
        {
            Some((name, _)) => Err(Error::invalid(
                name,
                format!(
                    "there is no such parameter; {}",
                    suggest(name, known.iter().copied())
                ),
            )),
            None => Ok(()),
        }
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.query
            .iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    }

    pub(super) fn parse<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Error> {
        self.text(name)
            .map(parse)
            .transpose()
            .map_err(|help| Error::invalid(name, help))
    }

    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        options: &[(&str, T)],
    ) -> Result<Option<T>, Error> {
        self.parse(name, |text| one_of(text, options))
    }

    /// `page`, from 1, and `page_size`, which is capped.
    pub(super) fn page(&self) -> Result<Page, Error> {
        let positive = |text: &str| {
            text.parse::<u32>()
                .ok()
                .filter(|number| *number > 0)
                .ok_or("expected a whole number from 1")
        };
        let size = self
            .parse("page_size", positive)?
            .map_or(DEFAULT_PAGE, u64::from)
            .min(MAX_PAGE);
        Ok(Page {
            offset: u64::from(self.parse("page", positive)?.unwrap_or(1) - 1) * size,
            size,
        })
    }

    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let body = if self.body.trim_ascii().is_empty() {
            b"{}"
        } else {
            &*self.body
        };
        serde_json::from_slice(body).map_err(|error| Error::invalid("body", error))
    }

    pub(super) fn app(&self, name: &str) -> Result<Arc<App>, Error> {
        self.shared
            .policy
            .load()
            .app(name)
            .cloned()
            .ok_or(Error::NotFound("app"))
    }

    /// An app, and the name under which it knows a user.
    pub(super) fn user(&self, app: &str, user: &str) -> Result<(Arc<App>, String), Error> {
        let app = self.app(app)?;
        let user = app.identity.canonical(user).ok_or_else(|| {
            Error::invalid(
                "user",
                "a name has 1 to 256 bytes and no control characters",
            )
        })?;
        Ok((app, user))
    }
}

pub(super) fn ok(value: &Value) -> Reply {
    Ok(response::json(StatusCode::OK, value))
}

pub(super) fn list(items: impl IntoIterator<Item = Value>, total: i64) -> Reply {
    ok(&json!({"items": items.into_iter().collect::<Vec<_>>(), "total": total}))
}

pub(super) fn one_of<T: Copy>(text: &str, options: &[(&str, T)]) -> Result<T, String> {
    let found = options
        .iter()
        .find(|(name, _)| *name == text)
        .map(|(_, value)| *value);
    found.ok_or_else(|| {
        format!(
            "expected one of {}",
            options
                .iter()
                .map(|(name, _)| *name)
                .collect::<Vec<_>>()
                .join(", ")
        )
    })
}

pub(super) fn note(note: Option<String>) -> Result<String, Error> {
    let note = note.unwrap_or_default();
    if note.len() > MAX_NOTE {
        return Err(Error::invalid(
            "note",
            format!("the most is {MAX_NOTE} bytes"),
        ));
    }
    Ok(note)
}
