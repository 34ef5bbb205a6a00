//! The page on which people manage their factors.

use http::{Response, StatusCode};
use qrcode::QrCode;
use qrcode::render::svg;
use serde_json::{Value, json};

use super::biometric;
use crate::domain::factors::Factors;
use crate::domain::factors::passkey::NamedPasskey;
use crate::domain::factors::totp::Totp;
use crate::domain::hold::Hold;
use crate::gate::context::RequestContext;
use crate::gate::refusal::Refusal;
use crate::proxy::Body;
use crate::util::http_client::segment;

pub(in crate::gate) fn path(cx: &RequestContext<'_>) -> String {
    format!("{}/.stepgate/account", cx.site.origin.path)
}

/// `hold` is the one that unlocked it, and `news` what has just changed.
pub(in crate::gate) fn page(
    cx: &RequestContext<'_>,
    hold: &Hold,
    factors: &Factors,
    news: Value,
    refusal: Option<&Refusal>,
) -> Response<Body> {
    let app = cx.app();
    let user = &hold.about.user;
    let mut page = cx.page();
    let passkeys = app.step_up.passkeys.as_ref();
    let context = json!({
        "path": path(cx),
        "user": user,
        "email": factors.email,
        "has_totp": factors.totp.is_some(),
        "new_totp": hold.notes.new_totp.as_ref().map(|totp| new_totp(totp, &app.theme.name, user)),
        "has_passkeys": passkeys.is_some_and(|passkeys| passkeys.origins.contains(&cx.site.origin.text)),
        "passkeys": factors.passkeys.iter().map(passkey).collect::<Vec<_>>(),
        "codes_left": factors.recovery.len(),
        "is_waiting": hold.about.back.is_some(),
        "is_unlocked": true,
        "news": news,
        "providers": biometric::account_context(cx, factors, &mut page),
        "has_providers": !app.step_up.biometrics.is_empty(),
        "problem": refusal.map(Refusal::shown),
    });
    page.respond(
        refusal.map_or(StatusCode::OK, Refusal::status),
        "account.html",
        context,
    )
}

fn new_totp(totp: &Totp, issuer: &str, user: &str) -> Value {
    let url = totp.url(issuer, user);
    let picture = QrCode::new(&url)
        .map(|code| code.render::<svg::Color<'_>>().build())
        .unwrap_or_default();
    json!({"secret": totp.base32(), "url": url, "picture": format!("data:image/svg+xml,{}", segment(&picture))})
}

fn passkey(key: &NamedPasskey) -> Value {
    json!({"id": key.id(), "name": key.name, "date": key.created.to_string().get(..10)})
}
