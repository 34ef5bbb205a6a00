//! The methods that an app might take a request to have.

use std::collections::BTreeSet;

use http::{HeaderMap, Method};

use super::name::{self, FieldName};
use super::params::Params;
use crate::util::text;

const NAMES: [&str; 15] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "TRACE",
    "QUERY",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
];
const OVERRIDE_HEADERS: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];
static OVERRIDE_FIELDS: [FieldName; 2] = [FieldName::METHOD, FieldName::METHOD_OVERRIDE];

/// Every method that an app might see, in upper case. `None` if one of them cannot be told.
pub(crate) fn readings(
    method: &Method,
    headers: &HeaderMap,
    params: &Params<'_>,
) -> Option<Vec<String>> {
    let mut lists = vec![method.as_str().into()];
    lists.extend(name::header_values(headers, &OVERRIDE_HEADERS).map(String::from_utf8_lossy));
    for field in &OVERRIDE_FIELDS {
        lists.extend(params.all(field)?);
    }
    let mut names: BTreeSet<_> = lists
        .iter()
        .flat_map(|list| list.split(','))
        .map(|word| text::fold(word).to_ascii_uppercase())
        .filter(|name| !name.is_empty())
        .collect();
    // `HEAD` runs the handler of `GET`.
    if names.contains("HEAD") {
        names.insert("GET".to_owned());
    }
    Some(names.into_iter().collect())
}

/// A set of methods. All that are not in `NAMES` share one bit, which only `ANY` covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Methods(u16);

impl Methods {
    pub(crate) const ANY: Self = Self(u16::MAX);
    const OTHER: Self = Self(1 << NAMES.len());

    /// Reads `GET,POST` or `ANY` from a policy. `GET` covers `HEAD`, which runs the same handler.
    pub(crate) fn parse(list: &str) -> Result<Self, String> {
        list.split(',')
            .map(str::trim)
            .try_fold(Self::default(), |set, word| match word {
                "ANY" => Ok(Self::ANY),
                "GET" => Ok(set.with(Self::named(b"GET")).with(Self::named(b"HEAD"))),
                _ if NAMES.contains(&word) => Ok(set.with(Self::named(word.as_bytes()))),
                _ => Err(format!(
                    "expected `ANY`, or methods among {}",
                    NAMES.join(", ")
                )),
            })
    }

    pub(crate) fn of(method: &Method) -> Self {
        match *method {
            Method::GET => Self(1),
            Method::POST => Self(1 << 2),
            _ => Self::named(method.as_str().as_bytes()),
        }
    }

    /// The method on the wire, and any that a header asks for in its place.
    pub(crate) fn of_head(method: &Method, headers: &HeaderMap) -> Self {
        let could_be = |name: &http::HeaderName| {
            matches!(name.as_str().as_bytes(), [b'x', _, b'h' | b'm', ..])
        };
        if !headers.keys().any(could_be) {
            return Self::of(method);
        }
        name::header_values(headers, &OVERRIDE_HEADERS).fold(Self::of(method), Self::with_listed)
    }

    /// Adds what `_method` asks for, as Rails, Laravel, Symfony, Spring and Express read it, and
    /// what ASP.NET's field of the header's name does.
    pub(crate) fn with_fields(self, params: &Params<'_>) -> Self {
        OVERRIDE_FIELDS
            .iter()
            .fold(self, |set, name| match params.all(name) {
                Some(values) => values.iter().fold(set, |set, value| {
                    set.with_listed(text::fold(value).as_bytes())
                }),
                None => Self::ANY,
            })
    }

    pub(crate) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    fn with_listed(self, list: &[u8]) -> Self {
        list.split(|&byte| byte == b',')
            .fold(self, |set, word| set.with(Self::named(word)))
    }

    fn named(word: &[u8]) -> Self {
        let word = word.trim_ascii();
        let index = NAMES
            .iter()
            .position(|name| name.as_bytes().eq_ignore_ascii_case(word));
        index.map_or(Self::OTHER, |index| Self(1 << index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_has_the_bit_of_its_name() {
        for name in NAMES {
            assert_eq!(
                Methods::of(&name.parse().unwrap()),
                Methods::named(name.as_bytes()),
                "{name}"
            );
        }
    }
}
