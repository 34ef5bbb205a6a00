//! The credentials and the names of users in a request's query and body.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use super::Unidentified;
use crate::inspect::name::FieldName;
use crate::inspect::params::{Bounds, Params};
use crate::policy::identity::{Carrier, Identity};

/// Of each sort. No honest request has more.
const MAX_VALUES: usize = 4;

#[derive(Default)]
pub(crate) struct FieldCredentials {
    /// Users whom the request could sign in, for apps that do so on any request.
    pub(crate) names: Vec<String>,
    /// Session ids, as in `?PHPSESSID=`.
    pub(super) sessions: Vec<String>,
    /// Each with its place in `identity.credentials`.
    pub(super) keys: Vec<(usize, String)>,
}

impl FieldCredentials {
    /// Reads sessions and keys, but no names.
    pub(crate) fn of(identity: &Identity, params: &Params<'_>) -> Result<Self, Unidentified> {
        let mut found = Self::default();
        if let Some(cookie) = identity.cookie() {
            let sessions = params
                .names_and_texts()
                .filter(|(name, _)| cookie.names_parameter(name.as_bytes()));
            found.sessions = distinct(sessions.map(|(_, value)| value))?;
        }
        for (place, name) in key_fields(identity) {
            let keys = values(params, name)?;
            found.keys.extend(keys.into_iter().map(|key| (place, key)));
        }
        Ok(found)
    }

    pub(crate) fn in_query(
        identity: &Identity,
        query: Option<&str>,
        bounds: Bounds,
    ) -> Result<Self, Unidentified> {
        if query.is_none() {
            return Ok(Self::default());
        }
        let params = Params::from_query(query, bounds).map_err(|_| Unidentified::Ambiguous)?;
        Self::of(identity, &params)
    }

    /// `is_data` says that the route declares the user's field as its own, as an admin page might.
    pub(crate) fn with_names(
        mut self,
        identity: &Identity,
        params: &Params<'_>,
        is_data: bool,
    ) -> Result<Self, Unidentified> {
        let Some((login, user_field)) = identity
            .login()
            .and_then(|login| Some((login, login.user_field.as_ref()?)))
        else {
            return Ok(self);
        };
        let may_sign_in = match &login.password_field {
            Some(field) => params.all(field).is_none_or(|found| !found.is_empty()),
            None => !is_data,
        };
        if may_sign_in {
            self.names = values(params, user_field)?;
        }
        Ok(self)
    }

    pub(crate) fn has_key(&self) -> bool {
        !self.keys.is_empty()
    }

    pub(crate) fn size(&self) -> usize {
        let keys = self.keys.iter().map(|(_, key)| key);
        let texts = self.names.iter().chain(&self.sessions).chain(keys);
        texts.map(String::len).sum()
    }
}

/// Whether a body that cannot be parsed could hold a credential or a user's name.
pub(super) fn may_be_in_unreadable(identity: &Identity, headers: &HeaderMap, body: &[u8]) -> bool {
    let login = identity.login();
    let sign_in = login.and_then(|it| it.password_field.as_ref().or(it.user_field.as_ref()));
    let mut fields = key_fields(identity).map(|(_, name)| name).chain(sign_in);
    headers.contains_key(http::header::CONTENT_ENCODING) || fields.any(|it| it.may_be_in(body))
}

/// Rails and others read parameters from XML, which the gateway does not parse.
pub(crate) fn may_be_in_xml(identity: &Identity, headers: &HeaderMap, body: &[u8]) -> bool {
    let media = headers.get(CONTENT_TYPE).map(|it| it.as_bytes());
    let essence = media.and_then(|it| it.split(|&byte| byte == b';').next());
    let is_xml = essence.is_some_and(|it| it.trim_ascii().to_ascii_lowercase().ends_with(b"xml"));
    is_xml && key_fields(identity).any(|(_, name)| name.may_be_in(body))
}

fn key_fields(identity: &Identity) -> impl Iterator<Item = (usize, &FieldName)> {
    let listed = identity.credentials.iter().enumerate();
    listed.filter_map(|(place, credential)| match &credential.carrier {
        Carrier::Param(name) => Some((place, name)),
        _ => None,
    })
}

fn values(params: &Params<'_>, name: &FieldName) -> Result<Vec<String>, Unidentified> {
    let all = params.all(name).ok_or(Unidentified::Ambiguous)?;
    distinct(all.iter().map(|value| &**value))
}

fn distinct<'a>(values: impl Iterator<Item = &'a str>) -> Result<Vec<String>, Unidentified> {
    let mut found: Vec<String> = Vec::new();
    for value in values.filter(|value| !value.is_empty()) {
        if found.iter().any(|known| known == value) {
            continue;
        }
        if found.len() == MAX_VALUES {
            return Err(Unidentified::Ambiguous);
        }
        found.push(value.to_owned());
    }
    Ok(found)
}
