//! A request as it is written on the command line: `POST /transfer amount=5&memo={serial}`.

use std::fmt::Write;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request};

use crate::util::http_client::segment;

const EXPECTED: &str =
    "expected a method, a path and perhaps a body, such as 'POST /transfer amount=5'";

#[derive(Clone)]
pub(crate) struct Template {
    method: Method,
    target: String,
    body: String,
}

/// What stands for `{user}`, `{password}` and `{serial}`.
#[derive(Default)]
pub(super) struct Values<'a> {
    pub(super) user: &'a str,
    pub(super) password: &'a str,
    pub(super) serial: usize,
}

impl Template {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let (method, rest) = text.trim().split_once(' ').ok_or(EXPECTED)?;
        let (target, body) = rest
            .trim_start()
            .split_once(' ')
            .unwrap_or((rest.trim_start(), ""));
        // Only a path, so that no request can name another host.
        if !target.starts_with('/') || !method.bytes().all(|byte| byte.is_ascii_uppercase()) {
            return Err(EXPECTED);
        }
        let method = method.parse().map_err(|_| EXPECTED)?;
        let template = Self {
            method,
            target: target.to_owned(),
            body: body.trim_start().to_owned(),
        };
        template
            .fill(&Values::default())
            .map_err(|_| "the path has a character that needs percent-encoding")?;
        Ok(template)
    }

    pub(crate) fn needs_password(&self) -> bool {
        [&self.target, &self.body]
            .iter()
            .any(|text| text.contains("{password}"))
    }

    pub(super) fn fill(&self, values: &Values<'_>) -> http::Result<Request<Bytes>> {
        let request = Request::builder()
            .method(self.method.clone())
            .uri(values.substitute(&self.target, false));
        if self.body.is_empty() {
            return request.body(Bytes::new());
        }
        let is_json = self.body.starts_with(['{', '[']);
        let media = if is_json {
            "application/json"
        } else {
            "application/x-www-form-urlencoded"
        };
        request
            .header(CONTENT_TYPE, HeaderValue::from_static(media))
            .body(values.substitute(&self.body, is_json).into())
    }
}

impl Values<'_> {
    /// Each value is escaped for a URL or a JSON string, and is not itself searched for names.
    fn substitute(&self, text: &str, is_json: bool) -> String {
        let mut pieces = text.split('{');
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        let escaped = |value: &str| match is_json {
            true => {
                let quoted = serde_json::Value::from(value).to_string();
                quoted
                    .get(1..quoted.len() - 1)
                    .unwrap_or_default()
                    .to_owned()
            }
            false => segment(value).to_string(),
        };
        for piece in pieces {
            // Writing to a string cannot fail.
            let _ = match piece.split_once('}') {
                Some(("user", rest)) => write!(filled, "{}{rest}", escaped(self.user)),
                Some(("password", rest)) => write!(filled, "{}{rest}", escaped(self.password)),
                Some(("serial", rest)) => write!(filled, "{}{rest}", self.serial),
                _ => write!(filled, "{{{piece}"),
            };
        }
        filled
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_name_and_password_arrive_as_they_are(user in r#"(\{serial\}|["&=\\]|.){0,8}"#, password in r"(\{user\}|.){0,8}") {
            let values = Values { user: &user, password: &password, serial: 7 };
            let body = |text| Template::parse(text).unwrap().fill(&values).unwrap().into_body();
            let form = body("POST /in/{user} u={user}&p={password}&n={serial}");
            let form: Vec<_> = url::form_urlencoded::parse(&form).map(|(_, value)| value.into_owned()).collect();
            prop_assert_eq!(form, [user.as_str(), password.as_str(), "7"]);
            let json = body(r#"PUT /in {"u": {"name": "{user}"}, "p": "{password}", "n": {serial}}"#);
            let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
            prop_assert_eq!(json, serde_json::json!({"u": {"name": &user}, "p": &password, "n": 7}));
        }
    }
}
