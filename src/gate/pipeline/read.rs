//! Reads a guarded request's body, and then its fields.

use bytes::Bytes;
use http::request::Parts;

use crate::gate::context::RequestContext;
use crate::gate::context::body::Charge;
use crate::gate::refusal::Refusal;
use crate::inspect::Unreadable;
use crate::inspect::router::Match;
use crate::policy::Target;
use crate::service::select::{self, Selection};
use crate::util::clock::Time;

pub(super) async fn body(cx: &mut RequestContext<'_>) -> Result<Bytes, Refusal> {
    match cx.read_body(cx.app().step_up.hold.max_body).await {
        Err(Refusal::TooLarge(max)) => Err(Unreadable::TooLarge(max).into()),
        read => read,
    }
}

/// The charge counts what was read against the memory for bodies.
pub(super) async fn fields<'a>(
    cx: &mut RequestContext<'a>,
    head: &Parts,
    body: &Bytes,
    candidates: &[Match<Target>],
) -> Result<(Selection<'a>, Option<Charge>), Refusal> {
    let app = cx.app();
    let bounds = cx.bounds();
    // Someone who would be refused anyway does not get to spend the gateway's time first.
    let refuse_unknown_user = async || {
        if select::needs_user(app, bounds, head, candidates) {
            cx.device();
            cx.identify(head, Time::now()).await?;
        }
        Ok(())
    };
    let selection = select::read(app, bounds, head, body, candidates, refuse_unknown_user).await?;
    let charge = cx.shared().body_budget.charge(selection.size())?;
    Ok((selection, charge))
}
