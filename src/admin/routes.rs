//! Every route of the API, with who may call it. A test keeps `docs/openapi.json` in step.

use futures_util::future::LocalBoxFuture;
use serde_json::json;

use self::RouteFlag::{Export, FlushEvents, Global, LargeBody, OwnRecord, SyncCache};
use super::call::{Call, Reply};
use super::change::Audited;
use super::error::Error;
use super::{
    audit, auth, console, events, holds, import, keys, policy, reports, reviews, tokens, users,
};
use crate::domain::audit::AuditRecord;
use crate::domain::operator::Operator;
use crate::domain::operator::Role::{self, Admin, FraudAnalyst, Owner};

pub(super) struct Route {
    method: &'static str,
    path: &'static str,
    /// The lowest role that may call it.
    role: Role,
    flags: &'static [RouteFlag],
    handler: for<'a> fn(&'a Call) -> LocalBoxFuture<'a, Reply>,
}

#[derive(PartialEq)]
enum RouteFlag {
    /// It concerns every app, so a caller who is limited to some may not use it.
    Global,
    /// Its transaction writes an audit record that says more than the `admin` record of the call would.
    OwnRecord,
    /// It changes nothing, but hands out enough to be audited.
    Export,
    /// Events that are waiting are saved first, so that it sees every decision made before it.
    FlushEvents,
    /// It answers from what the node keeps in memory, so that is brought up to date first.
    SyncCache,
    /// It accepts a large body.
    LargeBody,
}

/// Every method but `GET` has to show that it was audited.
macro_rules! reply {
    (GET, $reply:expr) => {
        $reply
    };
    ($method:ident, $reply:expr) => {
        $reply.map(Audited::into_response)
    };
}

macro_rules! routes {
    ($call:ident; $($method:ident $path:literal, $role:ident, $flags:expr => $reply:expr;)*) => {
        static ROUTES: &[Route] = &[$(Route {
            method: stringify!($method),
            path: $path,
            role: $role,
            flags: &$flags,
            handler: |$call| Box::pin(async move { reply!($method, $reply) }),
        }),*];
    };
}

routes! { call;
    GET "/v1/openapi.json", FraudAnalyst, [] => console::openapi(call);
    GET "/v1/session", FraudAnalyst, [] => auth::whoami(call);
    POST "/v1/session", FraudAnalyst, [] => auth::sign_in(call).await;
    DELETE "/v1/session", FraudAnalyst, [] => auth::sign_out(call).await;
    GET "/v1/policy", FraudAnalyst, [] => policy::get(call);
    GET "/v1/nodes", FraudAnalyst, [] => reports::nodes(call).await;
    GET "/v1/overview", FraudAnalyst, [] => reports::overview(call).await;

    GET "/v1/apps/{app}/users", FraudAnalyst, [SyncCache] => users::list(call, app(call)).await;
    GET "/v1/apps/{app}/users/{user}", FraudAnalyst, [SyncCache] => users::get(call, app(call), user(call)).await;
    PUT "/v1/apps/{app}/users/{user}", Admin, [OwnRecord] => users::put(call, app(call), user(call)).await;
    DELETE "/v1/apps/{app}/users/{user}", Admin, [FlushEvents] => users::erase(call, app(call), user(call)).await;
    GET "/v1/apps/{app}/users/{user}/risk", FraudAnalyst, [FlushEvents, SyncCache] => reports::risk(call, app(call), user(call)).await;
    POST "/v1/apps/{app}/users/{user}/unlock", Admin, [] => users::unlock(call, app(call), user(call)).await;
    POST "/v1/apps/{app}/users/{user}/reset", Admin, [OwnRecord] => users::reset(call, app(call), user(call)).await;
    POST "/v1/apps/{app}/users/{user}/invite", Admin, [OwnRecord] => users::invite(call, app(call), user(call)).await;
    GET "/v1/apps/{app}/users/{user}/export", Admin, [Export, FlushEvents] => users::export(call, app(call), user(call)).await;
    POST "/v1/apps/{app}/import", Admin, [LargeBody] => import::users(call, app(call)).await;

    GET "/v1/holds", FraudAnalyst, [] => holds::list(call).await;
    GET "/v1/holds/{id}", FraudAnalyst, [] => holds::get(call, id(call)).await;
    POST "/v1/holds/{id}/review", FraudAnalyst, [OwnRecord] => holds::review(call, id(call)).await;
    POST "/v1/holds/{id}/cancel", FraudAnalyst, [] => holds::cancel(call, id(call)).await;
    GET "/v1/verifications/{id}", FraudAnalyst, [SyncCache] => holds::verification(call, id(call)).await;
    GET "/v1/attempts", FraudAnalyst, [] => audit::attempts(call).await;

    GET "/v1/fraud/events", FraudAnalyst, [FlushEvents] => events::list(call).await;
    GET "/v1/fraud/events/{id}", FraudAnalyst, [FlushEvents] => events::get(call, id(call)).await;
    POST "/v1/fraud/events/{id}/review", FraudAnalyst, [OwnRecord, FlushEvents] => reviews::one(call, id(call)).await;
    POST "/v1/fraud/reviews", FraudAnalyst, [OwnRecord, FlushEvents] => reviews::many(call).await;
    GET "/v1/fraud/stats", FraudAnalyst, [FlushEvents] => events::stats(call).await;
    GET "/v1/fraud/labels", FraudAnalyst, [Export] => events::labels(call).await;
    GET "/v1/decisions/{id}", FraudAnalyst, [FlushEvents] => reviews::decision(call, id(call)).await;
    PUT "/v1/decisions/{id}/flag", FraudAnalyst, [OwnRecord, FlushEvents] => reviews::flag(call, id(call)).await;

    GET "/v1/audit", FraudAnalyst, [FlushEvents] => audit::list(call).await;
    GET "/v1/audit/verify", Admin, [Global, FlushEvents] => audit::verify(call).await;
    GET "/v1/audit/checkpoints", Admin, [Global] => audit::checkpoints(call).await;
    POST "/v1/audit/checkpoints", Admin, [Global, OwnRecord, FlushEvents] => audit::sign(call).await;

    GET "/v1/keys", Admin, [SyncCache] => keys::list(call);
    POST "/v1/keys/rotate", Owner, [Global] => keys::rotate(call).await;
    GET "/v1/tokens", Owner, [] => tokens::list(call).await;
    POST "/v1/tokens", Owner, [OwnRecord] => tokens::create(call).await;
    DELETE "/v1/tokens/{id}", Owner, [OwnRecord] => tokens::revoke(call, id(call)).await;
}

fn app(call: &Call) -> &str {
    call.segment("app").unwrap_or_default()
}

fn user(call: &Call) -> &str {
    call.segment("user").unwrap_or_default()
}

fn id(call: &Call) -> &str {
    call.segment("id").unwrap_or_default()
}

type Segments = Vec<(&'static str, String)>;

pub(super) fn find(method: &str, path: &str) -> Result<(&'static Route, Segments), Error> {
    let mut others = Vec::new();
    for (route, segments) in ROUTES
        .iter()
        .filter_map(|route| Some((route, route.read(path)?)))
    {
        if route.method == method {
            return Ok((route, segments));
        }
        others.push(route.method);
    }
    Err(if others.is_empty() {
        Error::NotFound("route")
    } else {
        Error::Method(others.join(", "))
    })
}

impl Route {
    fn read(&self, path: &str) -> Option<Segments> {
        let mut given = path.split('/');
        let mut segments = Vec::new();
        for expected in self.path.split('/') {
            let text = percent_encoding::percent_decode_str(given.next()?).decode_utf8_lossy();
            match expected
                .strip_prefix('{')
                .and_then(|name| name.strip_suffix('}'))
            {
                Some(name) => segments.push((name, text.into_owned())),
                None if text == expected => {}
                None => return None,
            }
        }
        given.next().is_none().then_some(segments)
    }

    pub(super) fn permits(&self, operator: &Operator) -> Result<(), Error> {
        if operator.role < self.role {
            return Err(Error::Forbidden(format!(
                "this needs the role {}",
                self.role.name()
            )));
        }
        if self.flags.contains(&Global) && operator.apps.is_some() {
            return Err(Error::Forbidden(
                "this needs a token that is not limited to some apps".to_owned(),
            ));
        }
        Ok(())
    }

    pub(super) fn max_body(&self) -> usize {
        if self.flags.contains(&LargeBody) {
            256 << 20
        } else {
            1 << 20
        }
    }

    /// An app that the call names is checked here. A record that it names by id is the handler's
    /// to check, and is not found if it is another app's.
    pub(super) async fn run(&self, call: &Call) -> Reply {
        if [call.segment("app"), call.text("app")]
            .into_iter()
            .flatten()
            .any(|app| !call.operator.sees(app))
        {
            return Err(Error::Forbidden(
                "this token is not for that app".to_owned(),
            ));
        }
        if self.flags.contains(&FlushEvents) {
            call.shared.fraud.save_events().await?;
        }
        if self.flags.contains(&SyncCache) {
            call.shared.ledger.catch_up().await?;
        }
        let response = (self.handler)(call).await?;
        let is_file = call.text("format").is_some_and(|format| format != "json");
        // Nothing has been sent yet, so no export leaves without its record.
        if self.flags.contains(&Export) || (self.method == "GET" && is_file) {
            let record = self.record(call);
            call.shared.ledger.write(move |tx| tx.audit(record)).await?;
        }
        Ok(response)
    }

    /// The record to add to the transaction of a change.
    pub(super) fn record_of_change(&self, call: &Call) -> Option<AuditRecord> {
        if self.flags.contains(&OwnRecord) {
            return None;
        }
        Some(self.record(call))
    }

    pub(super) fn record(&self, call: &Call) -> AuditRecord {
        let app = call.segment("app").or(call.text("app")).unwrap_or_default();
        let policy = call.shared.policy.load();
        let version = policy.app(app).map_or(&policy.version, |app| &app.version);
        // The record of an erasure must not bring the name back.
        let user = match call.segment("user") {
            Some(user) if self.method != "DELETE" => call.user(app, user).ok(),
            _ => None,
        };
        let detail =
            json!({"call": format!("{} {}", self.method, self.path), "id": call.segment("id")});
        AuditRecord::new("admin", &call.actor, version, detail)
            .about(app, user.as_ref().map(|(_, name)| name.as_str()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_these_routes_and_roles() {
        let document: serde_json::Value = serde_json::from_str(console::OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let (role, is_global) = (
                    operation["x-role"].as_str().unwrap(),
                    operation["x-every-app"] == true,
                );
                described.insert((method.to_uppercase(), path.as_str(), role, is_global));
            }
        }
        let served = ROUTES.iter().map(|it| {
            (
                it.method.to_owned(),
                it.path,
                it.role.name(),
                it.flags.contains(&Global),
            )
        });
        assert_eq!(described, served.collect());
    }
}
