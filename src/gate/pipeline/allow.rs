//! Sends on a guarded request that passes.

use super::Scored;
use crate::domain::risk::Outcome;
use crate::gate::Answer;
use crate::gate::context::RequestContext;
use crate::gate::context::hang_up::OnHangUp;
use crate::gate::forward;
use crate::gate::refusal::Refusal;
use crate::gate::stamp::{self, Stamp, Verified};
use crate::proxy::yield_to_batch;
use crate::service::decide::Counted;

/// A request that never reaches the app is taken out of its user's totals again.
pub(super) async fn forward(
    cx: &mut RequestContext<'_>,
    mut request: Scored<'_>,
    counted: Counted,
) -> Answer {
    let decider = &cx.services().decider;
    if let Err(refusal) = prepare(cx, &mut request).await {
        Box::pin(decider.refund(counted)).await;
        return Err(refusal);
    }
    yield_to_batch().await;
    // It has been counted, so it has to go out. Its answer need not be waited for.
    cx.hang_up
        .set(OnHangUp::FinishWithin(cx.app().upstream.connect_timeout));
    if request
        .matches
        .iter()
        .any(|matched| !matched.route.is_shadow)
    {
        cx.avoid_unchecked_connection();
    }
    let sent = forward::guarded(cx, request.head, request.purpose).await;
    cx.hang_up.set(OnHangUp::Finish);
    if sent.as_ref().is_err_and(|failure| !failure.was_written) {
        Box::pin(decider.refund(counted)).await;
    }
    Ok(sent?)
}

async fn prepare(cx: &RequestContext<'_>, request: &mut Scored<'_>) -> Result<(), Refusal> {
    let Scored {
        head,
        body,
        facts,
        decision,
        is_sign_out,
        ..
    } = request;
    let verified = match &facts.verification {
        Some(verification) if decision.outcome == Outcome::Fresh => Some(Verified {
            verification,
            provider_verification: None,
            token_id: &facts.id_text,
            policy: &cx.app().version,
            body_sha256: Box::pin(stamp::digest(body)).await?,
        }),
        _ => None,
    };
    let stamp = Stamp {
        // Anyone can claim a name, so the app is told it only once it is proven.
        user: if facts.is_anonymous {
            None
        } else {
            Some(&facts.caller.user)
        },
        score: decision.score,
        decision: &facts.id_text,
        action: &decision.route.action,
        verified,
    };
    stamp.apply(cx.destination(), head, facts.now)?;
    if *is_sign_out {
        Box::pin(cx.identifier().sign_out(head)).await?;
    }
    Ok(())
}
