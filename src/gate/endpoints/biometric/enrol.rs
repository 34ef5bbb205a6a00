//! Enrolment with a provider, which like any change of factors needs the account page unlocked.

use http::StatusCode;
use http::request::Parts;
use serde_json::json;

use super::{capture, refused, relay, started};
use crate::domain::biometric::check::{Check, Launch};
use crate::gate::Answer;
use crate::gate::context::RequestContext;
use crate::gate::endpoints::account::{LOCKED, unlocking_hold};
use crate::gate::endpoints::input::Input;
use crate::gate::pages::account;
use crate::gate::pages::biometric::standalone;
use crate::gate::refusal::Refusal;
use crate::proxy::response::{self, see_other};
use crate::service::biometric::ProviderService;

const NO_CONSENT: Refusal = Refusal::Provider {
    status: 400,
    code: "no-consent",
    detail: "enrolment needs `consent` to be true",
};

pub(super) async fn add(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    service: ProviderService,
) -> Answer {
    let hold = unlocking_hold(cx, head).await?.ok_or(LOCKED)?;
    if !service.provider.vendor.can_enrol() {
        return Err(Refusal::NotFound);
    }
    if let Some(capture) = capture(cx, head, &service).await? {
        let settled = relay(head, service, hold, capture).await?;
        return Ok(refused(cx, &settled)?
            .unwrap_or_else(|| response::json(StatusCode::OK, &json!({"enrolled": true}))));
    }
    let input = Input::read(cx, head).await?;
    if !input.flag("consent") {
        return Err(NO_CONSENT);
    }
    let check = service.start(&hold, true).await?;
    Ok(match &check.launch {
        Some(Launch::Url(url)) if input.is_form => see_other(url),
        Some(Launch::Phrase(_)) if input.is_form => {
            let next = format!(
                "{}/.stepgate/providers/{}/back/{}",
                cx.site.origin.path, service.name, check.id
            );
            standalone(
                cx,
                json!({"launch": check.launch, "name": service.name, "next": next}),
            )
        }
        _ => started(
            &check,
            format!("{}{}", hold.about.origin, account::path(cx)),
        ),
    })
}

pub(super) async fn remove(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    service: ProviderService,
) -> Answer {
    Input::read(cx, head).await?;
    let hold = unlocking_hold(cx, head).await?.ok_or(LOCKED)?;
    match cx
        .services()
        .accounts
        .remove_provider(cx.app(), &hold.about.user, service.name)
        .await?
    {
        Some(change) => Ok(see_other(&format!("{}?done={change}", account::path(cx)))),
        None => Ok(see_other(&account::path(cx))),
    }
}

/// The account page, with a line on how an enrolment ended.
pub(super) async fn outcome_page(
    cx: &RequestContext<'_>,
    check: &Check,
) -> Result<String, Refusal> {
    let factors = cx
        .services()
        .accounts
        .factors(&check.app, &check.user)
        .await?;
    let change = if factors.provider_ids.contains_key(&check.provider) {
        "added"
    } else {
        "unfinished"
    };
    Ok(format!("{}?done=change-face-{change}", account::path(cx)))
}
