//! What the pages and a hold's JSON show of biometric checks.

use http::{Response, StatusCode};
use serde_json::{Value, json};

use super::Page;
use crate::domain::biometric::check::{Launch, Progress, Status};
use crate::domain::hold::Hold;
use crate::gate::context::RequestContext;
use crate::policy::biometric::{Provider, Vendor};
use crate::policy::methods::AuthMethod;
use crate::policy::theme::Theme;

use crate::domain::factors::Factors;
use crate::proxy::Body;
use crate::util::i18n::Texts;

const OWN_CAMERA: &str = "camera=(self), microphone=(self)";
const TIPS: usize = 3;

/// The member `check` of a hold's JSON, if it has one.
pub(in crate::gate) fn view(hold: &Hold) -> Option<Value> {
    let progress = Progress::of(hold)?;
    let message = message(&progress, &Theme::default().texts("en"));
    let Progress {
        id,
        provider,
        status,
        guidance,
        ..
    } = progress;
    Some(
        json!({"id": id, "provider": provider, "status": status, "guidance": guidance, "message": message}),
    )
}

/// What went wrong and, before a retry, a tip that differs from the last one.
fn message(progress: &Progress, texts: &Texts) -> Option<String> {
    let cause = texts.get(&format!("{}-lead", progress.guidance.as_ref()?), &[]);
    Some(match (progress.status, progress.misses.checked_sub(1)) {
        (Status::Retry, Some(earlier)) => {
            format!(
                "{cause} {}",
                texts.get(&format!("check-tip-{}", earlier % TIPS + 1), &[])
            )
        }
        _ => cause,
    })
}

fn label(provider: &Provider, texts: &Texts) -> String {
    provider
        .label
        .clone()
        .unwrap_or_else(|| texts.get("check-label", &[]))
}

/// The value of `providers` in the hold's template, by name. It opens the page to what it embeds.
pub(in crate::gate) fn hold_context(
    cx: &RequestContext<'_>,
    hold: &Hold,
    page: &mut Page<'_>,
) -> Value {
    let progress = Progress::of(hold);
    let entry = |(name, provider): (&String, &Provider)| {
        let progress = progress
            .as_ref()
            .filter(|progress| progress.provider == *name);
        let launch = progress.and_then(|progress| progress.launch.as_ref());
        let launch = if hold.offers(&AuthMethod::Provider(name.clone())) {
            launch
        } else {
            None
        };
        if let Some(launch) = launch {
            admit(page, provider, launch);
        }
        let context = json!({
            "label": label(provider, &page.texts),
            "launch": launch,
            "challenge": if let Some(Launch::Challenge(challenge)) = launch { Some(challenge.to_string()) } else { None },
            "message": progress.and_then(|progress| message(progress, &page.texts)),
            "is_framed": provider.is_framed,
            "leaves": provider.vendor.is_hosted() && !provider.is_framed,
            "script": provider.capture_script.as_ref().map(url::Url::as_str),
            "is_app_only": provider.vendor == Vendor::Quantum && provider.capture_script.is_none(),
        });
        (name.clone(), context)
    };
    cx.app().step_up.biometrics.iter().map(entry).collect()
}

/// Lets the page frame the vendor's origin, or use the camera itself, and no more.
fn admit(page: &mut Page<'_>, provider: &Provider, launch: &Launch) {
    let origin = |url: &url::Url| url.origin().ascii_serialization();
    match (launch, &provider.capture_script) {
        (Launch::Url(url), _) if provider.is_framed => {
            let Ok(origin) = url::Url::parse(url).as_ref().map(origin) else {
                return;
            };
            page.embeds += &format!("; frame-src 'self' {origin}");
            page.permissions = Some(format!(
                "camera=(self \"{origin}\"), microphone=(self \"{origin}\")"
            ));
        }
        (Launch::Url(_), _) => {}
        (Launch::Challenge(_), Some(script)) => {
            page.embeds += &format!("; script-src-elem 'self' {}", origin(script));
            page.permissions = Some(OWN_CAMERA.to_owned());
        }
        (Launch::Phrase(_) | Launch::Challenge(_), _) => {
            page.permissions = Some(OWN_CAMERA.to_owned())
        }
    }
}

/// The value of `providers` in the account's template: those that can be set up or removed.
pub(in crate::gate) fn account_context(
    cx: &RequestContext<'_>,
    factors: &Factors,
    page: &mut Page<'_>,
) -> Value {
    let entry = |(name, provider): (&String, &Provider)| {
        let is_enrolled = factors.provider_ids.contains_key(name);
        (is_enrolled || provider.vendor.can_enrol())
            .then(|| json!({"name": name, "label": label(provider, &page.texts), "is_enrolled": is_enrolled}))
    };
    cx.app()
        .step_up
        .biometrics
        .iter()
        .filter_map(entry)
        .collect()
}

/// A page that records an enrolment's phrase, or else only leads to `next`.
pub(in crate::gate) fn standalone(cx: &RequestContext<'_>, values: Value) -> Response<Body> {
    let mut page = cx.page();
    page.permissions = Some(OWN_CAMERA.to_owned());
    page.respond(
        StatusCode::OK,
        "provider_page.html",
        json!({"has_providers": true, "page": values}),
    )
}
