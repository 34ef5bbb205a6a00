//! Enrolment with a provider, which like any change of factors needs the account page unlocked.

use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;
use serde_json::json;

use super::{capture, page, refused, relay, started};
use crate::domain::biometric::check::{Check, Launch};
use crate::gate::own::Input;
use crate::gate::refusal::Refusal;
use crate::gate::visit::Visit;
use crate::gate::{Answer, account, holding, pages};
use crate::service::biometric::ProviderService;
use crate::service::fraud;
use crate::service::verify::factors;
use crate::store::StoreError;

const NO_CONSENT: Refusal =
    Refusal::Provider { status: 400, code: "no-consent", detail: "enrolment needs `consent` to be true" };

pub(super) async fn add(visit: &mut Visit<'_>, head: &Parts, service: ProviderService) -> Answer {
    let hold = account::unlocked(visit, head).await?;
    if !service.provider.vendor.can_enrol() {
        return Err(Refusal::NotFound);
    }
    if let Some(capture) = capture(visit, head, &service).await? {
        let settled = relay(head, service, hold, capture).await?;
        return Ok(refused(visit, &settled)?.unwrap_or_else(|| pages::json(StatusCode::OK, &json!({"enrolled": true}))));
    }
    let input = Input::read(visit, head).await?;
    if !input.flag("consent") {
        return Err(NO_CONSENT);
    }
    let check = service.start(&hold, true).await?;
    Ok(match &check.launch {
        Some(Launch::Url(url)) if input.is_form => holding::see_other(url),
        Some(Launch::Phrase(_)) if input.is_form => {
            let next = format!("/.stepgate/providers/{}/back/{}", service.name, check.id);
            page::standalone(visit, json!({"launch": check.launch, "name": service.name, "next": next}))
        }
        _ => started(&check, format!("{}{}", hold.about.origin, account::PATH)),
    })
}

pub(super) async fn remove(visit: &mut Visit<'_>, head: &Parts, service: ProviderService) -> Answer {
    Input::read(visit, head).await?;
    let user = account::unlocked(visit, head).await?.about.user;
    let (app, name) = (Arc::clone(&visit.site.app), user.clone());
    let removed = visit.node().ledger.write(move |tx| {
        let mut factors = tx.factors(&app.name, &name)?.unwrap_or_default();
        if factors.provider_ids.remove(&service.name).is_none() {
            return Ok(None);
        }
        tx.save_factors(&app.name, &name, &factors)?;
        fraud::factors_changed(tx, &app, &name, &name, &format!("removed {}", service.name))?;
        Ok::<_, StoreError>(Some(factors))
    });
    let Some(factors) = removed.await? else { return Ok(holding::see_other(account::PATH)) };
    factors::announce(visit.node().mailer.as_ref(), visit.app(), &user, &factors, "change-face-removed");
    Ok(holding::see_other(&format!("{}?done=change-face-removed", account::PATH)))
}

/// The account page, with a line on how an enrolment ended.
pub(super) async fn outcome_page(visit: &Visit<'_>, check: &Check) -> Result<String, Refusal> {
    let (app, user) = (check.app.clone(), check.user.clone());
    let factors = visit.node().ledger.read(move |tx| tx.factors(&app, &user)).await?.unwrap_or_default();
    let change = if factors.provider_ids.contains_key(&check.provider) { "added" } else { "unfinished" };
    Ok(format!("{}?done=change-face-{change}", account::PATH))
}
