//! A guarded request that cannot be read, identified or scored.

use http::request::Parts;

use crate::domain::risk::shadow::{self, Unscored};
use crate::gate::Answer;
use crate::gate::context::RequestContext;
use crate::gate::forward;
use crate::gate::refusal::Refusal;
use crate::policy::route::{Outage, Route, SIGN_IN};
use crate::service::decide;
use crate::service::identity::follow::Purpose;
use crate::service::identity::{Caller, Unidentified};
use crate::util::clock::Time;

/// Records the request, and refuses it unless all its routes are in shadow mode.
pub(super) fn handle<'a>(
    cx: &mut RequestContext<'a>,
    head: Parts,
    routes: impl Iterator<Item = &'a Route> + Clone,
    refusal: Refusal,
) -> impl Future<Output = Answer> {
    // Boxed, so that the future of a request that passes stays small.
    Box::pin(async move {
        match shadow::unscored(cx.app(), routes.clone()) {
            Some(Unscored::Forward(route)) => {
                record(cx, &head, route, &refusal).await;
                let purpose = match routes.clone().any(|route| route.action == SIGN_IN) {
                    true => Purpose::MaySignIn,
                    false => Purpose::Ordinary,
                };
                return Ok(forward::guarded(cx, head, purpose).await?);
            }
            Some(Unscored::Refuse(route)) => record(cx, &head, route, &refusal).await,
            None => {}
        }
        match &refusal {
            Refusal::Store(error) if decide::on_outage(routes, error) == Outage::Deny => {
                Err(Refusal::Denied)
            }
            _ => Err(refusal),
        }
    })
}

async fn record(cx: &mut RequestContext<'_>, head: &Parts, route: &Route, refusal: &Refusal) {
    if matches!(refusal, Refusal::Unidentified(Unidentified::Challenged(_))) {
        // The request comes again, and is recorded then.
        return;
    }
    let now = Time::now();
    let caller = match refusal {
        Refusal::Unreadable(_) | Refusal::Unidentified(Unidentified::OtherUser) => {
            cx.identify(head, now).await.ok()
        }
        _ => None,
    };
    let caller = caller.unwrap_or_else(|| Caller::named("", 0));
    let facts = cx.facts(&head.headers, caller, now);
    cx.services()
        .recorder
        .refused(cx.app(), &facts, route, refusal.code());
}
