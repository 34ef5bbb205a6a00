//! The routes and page parts of biometric providers.

use http::request::Parts;
use serde_json::Value;

use super::Answer;
use super::access::Access;
use super::refusal::Refusal;
use super::visit::Visit;
use crate::hold::Hold;
use crate::pages::Page;
use crate::verify::factors::Factors;

/// Every path under `/.stepgate/webhooks/` and `/.stepgate/providers/`, with that word first.
/// No rate limit has been applied.
pub(super) async fn route(_visit: &mut Visit<'_>, _head: &Parts, _path: &[&str]) -> Answer {
    Err(Refusal::NotFound)
}

/// `POST /.stepgate/holds/{id}/{name}`. The body is unread, and its origin unchecked.
pub(super) async fn step(_visit: &mut Visit<'_>, _head: &Parts, _access: Access, _name: &str) -> Answer {
    Err(Refusal::NotFound)
}

/// The value of `providers` in the hold's template. It may add to the page's CSP.
pub(super) fn hold_context(_visit: &Visit<'_>, _hold: &Hold, _page: &mut Page<'_>) -> Value {
    Value::Null
}

/// The value of `providers` in the account's template.
pub(super) fn account_context(_visit: &Visit<'_>, _factors: &Factors, _page: &mut Page<'_>) -> Value {
    Value::Null
}

/// The member `check` of a hold's JSON, if it has one.
pub(super) fn view(_hold: &Hold) -> Option<Value> {
    None
}
