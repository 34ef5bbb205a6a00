//! Finds out who is asking, and puts the request's facts together.

use http::request::Parts;

use crate::gate::context::RequestContext;
use crate::gate::refusal::Refusal;
use crate::policy::route::Outage;
use crate::service::decide::{self, RequestFacts};
use crate::service::identity::{Caller, Unidentified};
use crate::service::select::Selection;
use crate::util::clock::Time;

pub(super) async fn facts(
    cx: &mut RequestContext<'_>,
    head: &mut Parts,
    selection: &Selection<'_>,
) -> Result<RequestFacts, Refusal> {
    // A node of a cluster that has lost touch with the ledger may have missed a revocation.
    let is_current = match cx.services().identities.ensure_current().await {
        Ok(()) => true,
        Err(error) if decide::on_outage(selection.routes(), &error) == Outage::Rules => false,
        Err(error) => return Err(error.into()),
    };
    let now = Time::now();
    let caller = match &selection.claimed_user {
        Some(name) => Box::pin(claimed(cx, head, selection, name)).await?,
        None => signed_in(cx, head, selection, now).await?,
    };
    let mut facts = cx.facts(&head.headers, caller, now);
    facts.is_anonymous = selection.claimed_user.is_some();
    if is_current {
        facts.verification = cx
            .freshness(&facts.caller)
            .or_else(|| facts.verification_by_token(cx.app()));
    }
    Ok(facts)
}

async fn signed_in(
    cx: &mut RequestContext<'_>,
    head: &mut Parts,
    selection: &Selection<'_>,
    now: Time,
) -> Result<Caller, Unidentified> {
    cx.device();
    let fields = &selection.in_fields;
    cx.identifier()
        .strip_anonymous(head, Some(fields), cx.bounds());
    cx.identify_with(head, fields, now).await
}

/// On a route where nobody is signed in, a field names the user and the device stands for the session.
async fn claimed(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    selection: &Selection<'_>,
    name: &str,
) -> Result<Caller, Refusal> {
    let device = cx.device();
    if selection.routes().any(|route| route.user_field.is_none()) {
        return Err(Unidentified::Ambiguous.into());
    }
    cx.limit_rate(head)?;
    let user = cx.identifier().resolve(name).await?;
    let user = user.ok_or(Refusal::Malformed(
        "the field that names the user is empty or too long",
    ))?;
    Ok(Caller::named(&user, device.0))
}
