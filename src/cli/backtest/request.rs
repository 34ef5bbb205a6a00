//! A synthetic request, for `test` and `explain`.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::Method;
use http::header::CONTENT_TYPE;
use http::request::Parts;

use super::event::{self, Event, UserBehaviour};
use crate::domain::risk::RouteMatch;
use crate::domain::risk::agent::Agent;
use crate::inspect::params::Bounds;
use crate::policy::{App, app_path};
use crate::service::select;
use crate::util::clock::Time;
use crate::util::text::suggest;

const USER_AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

impl Event {
    /// Somebody on an ordinary browser, at an address that no database knows.
    pub(crate) fn synthetic(time: Time) -> Self {
        let agent = Arc::new(Agent::parse(USER_AGENT, ""));
        Self {
            time,
            user: "someone".into(),
            action: "".into(),
            address: Ipv4Addr::new(198, 18, 0, 1).into(),
            place: Arc::default(),
            device: event::identify(None, &agent),
            agent,
            session: None,
            credentials: Default::default(),
            fields: Box::default(),
            engine_verdicts: Box::default(),
            label: None,
            behaviour: UserBehaviour::Passes,
        }
    }
}

/// Reads a method and a path, as in `POST /transfer?from=savings`.
pub(crate) fn head(text: &str) -> Result<Parts, &'static str> {
    const EXPECTED: &str = "expected a method and a path, such as `POST /transfer`";
    let (method, target) = text
        .trim()
        .split_once(' ')
        .filter(|(_, it)| it.trim().starts_with('/'))
        .ok_or(EXPECTED)?;
    let request = http::Request::builder()
        .method(method.to_ascii_uppercase().as_str())
        .uri(target.trim())
        .body(());
    request
        .map(|request| request.into_parts().0)
        .map_err(|_| EXPECTED)
}

/// Fails on a name that the action's routes do not declare, which would be ignored.
pub(crate) fn declared(app: &App, action: &str, name: &str) -> Result<(), String> {
    let names = || {
        event::routes(app, action)
            .flat_map(|route| &route.fields)
            .map(|field| field.name.as_str())
    };
    if !names().any(|known| known == name) {
        return Err(suggest(name, names()));
    }
    Ok(())
}

/// The routes of the event's action, or else those that `head` reaches with the event's fields as
/// its form. The error says why the gateway would refuse to read the request.
pub(crate) fn matches<'a>(
    app: &'a App,
    event: &Event,
    head: Option<&Parts>,
) -> Result<Vec<RouteMatch<'a>>, String> {
    let Some(mut head) = head.cloned() else {
        return Ok(event.matches(app).into_vec());
    };
    let target = app_path::absolute(app.path(), &head.uri.to_string());
    head.uri = target.parse().map_err(|_| "the URL is too long")?;
    let pairs: Vec<_> = event
        .fields
        .iter()
        .map(|(name, typed)| (&**name, typed.text.as_str()))
        .collect();
    let mut form = crate::util::http_client::form(&pairs).to_string();
    if head.method == Method::GET && !form.is_empty() {
        let mark = if head.uri.query().is_some() { '&' } else { '?' };
        let target = format!("{}{mark}{}", head.uri, std::mem::take(&mut form));
        head.uri = target.parse().map_err(|_| "the URL is too long")?;
    } else if !form.is_empty() {
        head.headers.insert(
            CONTENT_TYPE,
            http::HeaderValue::from_static("application/x-www-form-urlencoded"),
        );
    }
    let bounds = Bounds {
        bytes: app.step_up.hold.max_body,
        fields: 10_000,
        depth: 64,
    };
    select::matches_of(app, bounds, &head, form.as_bytes()).map_err(|error| error.to_string())
}
