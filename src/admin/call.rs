//! One call to the admin API: its parameters, its body, and the errors that it can end in.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::node::Node;
use crate::pages;
use crate::policy::App;
use crate::proxy::Body;
use crate::store::StoreError;
use crate::store::sql::Page;
use crate::text::{printable, suggest};

const MAX_BODY: usize = 256 << 20;
const DEFAULT_PAGE: u64 = 50;
const MAX_PAGE: u64 = 500;

pub(super) type Reply = Result<Response<Body>, Error>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("this needs `Authorization: Bearer` with an admin token")]
    Unauthenticated,
    #[error("`{name}` is not valid: {help}")]
    Invalid { name: String, help: String },
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Error {
    pub(super) fn invalid(name: &str, help: impl Display) -> Self {
        Self::Invalid { name: printable(name, 64), help: printable(&help.to_string(), 400) }
    }

    pub(super) fn respond(&self) -> Response<Body> {
        let (status, code, header) = match self {
            Self::Unauthenticated => (StatusCode::UNAUTHORIZED, "unauthenticated", Some((WWW_AUTHENTICATE, "Bearer"))),
            Self::Invalid { .. } => (StatusCode::BAD_REQUEST, "invalid", None),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "not-found", None),
            Self::Conflict(_) => (StatusCode::CONFLICT, "conflict", None),
            Self::Store(_) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable", Some((RETRY_AFTER, "2"))),
        };
        let mut response = pages::problem(status, code, &self.to_string(), json!({}));
        response.headers_mut().extend(header.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

pub(super) struct Call<'a> {
    pub(super) node: &'a Arc<Node>,
    /// Who is calling, for the record.
    pub(super) actor: String,
    pub(super) method: Method,
    /// The decoded segments after `/v1`.
    pub(super) path: Vec<String>,
    query: Vec<(String, String)>,
    pub(super) body: Bytes,
}

impl<'a> Call<'a> {
    pub(super) async fn read(node: &'a Arc<Node>, request: Request<Incoming>, actor: String) -> Result<Self, Error> {
        let (head, body) = request.into_parts();
        let body = tokio::time::timeout(node.limits.body_timeout, Limited::new(body, MAX_BODY).collect()).await;
        let body = body
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| Error::invalid("body", "it is too large, or did not arrive"))?;
        let decode = |segment| percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into_owned();
        let path: Vec<String> = head.uri.path().split('/').skip(2).map(decode).collect();
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let query: Vec<_> = query.into_owned().filter(|(_, value)| !value.is_empty()).collect();
        if path.iter().chain(query.iter().map(|(_, value)| value)).any(|text| text.contains('\0')) {
            return Err(Error::invalid("URL", "it has a NUL character"));
        }
        Ok(Self { node, actor, method: head.method, path, query, body: body.to_bytes() })
    }

    /// Fails on a query parameter that is not one of these, since a misspelt filter would
    /// otherwise return everything.
    pub(super) fn takes(&self, known: &[&str]) -> Result<(), Error> {
        match self.query.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => Err(Error::invalid(
                name,
                format!("there is no such parameter; {}", suggest(name, known.iter().copied())),
            )),
            None => Ok(()),
        }
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub(super) fn parse<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Error> {
        self.text(name).map(parse).transpose().map_err(|help| Error::invalid(name, help))
    }

    pub(super) fn choice<T: Copy>(&self, name: &str, options: &[(&str, T)]) -> Result<Option<T>, Error> {
        let names: Vec<_> = options.iter().map(|(name, _)| *name).collect();
        self.parse(name, |text| {
            options
                .iter()
                .find(|(name, _)| *name == text)
                .map(|(_, value)| *value)
                .ok_or_else(|| format!("expected one of {}", names.join(", ")))
        })
    }

    /// `page`, from 1, and `page_size`, which is capped.
    pub(super) fn page(&self) -> Result<Page, Error> {
        let positive =
            |text: &str| text.parse::<u32>().ok().filter(|number| *number > 0).ok_or("expected a whole number from 1");
        let size = self.parse("page_size", positive)?.map_or(DEFAULT_PAGE, u64::from).min(MAX_PAGE);
        Ok(Page { offset: u64::from(self.parse("page", positive)?.unwrap_or(1) - 1) * size, size })
    }

    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let body = if self.body.trim_ascii().is_empty() { b"{}" } else { &*self.body };
        serde_json::from_slice(body).map_err(|error| Error::invalid("body", error))
    }

    pub(super) fn app(&self, name: &str) -> Result<Arc<App>, Error> {
        self.node.policy.load().app(name).cloned().ok_or(Error::NotFound("app"))
    }

    /// An app, and the name under which it knows a user.
    pub(super) fn user(&self, app: &str, user: &str) -> Result<(Arc<App>, String), Error> {
        let app = self.app(app)?;
        let user = app
            .identity
            .canonical(user)
            .ok_or_else(|| Error::invalid("user", "a name has 1 to 256 bytes and no control characters"))?;
        Ok((app, user))
    }
}

pub(super) fn ok(value: &Value) -> Reply {
    Ok(pages::json(StatusCode::OK, value))
}

pub(super) fn list(items: impl IntoIterator<Item = Value>, total: i64) -> Reply {
    ok(&json!({"items": items.into_iter().collect::<Vec<_>>(), "total": total}))
}
