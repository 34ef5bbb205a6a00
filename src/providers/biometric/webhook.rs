//! How each vendor's webhooks are authenticated, and where they name their session.

use aws_lc_rs::hmac;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::Value;

use super::wire;
use crate::policy::biometric::{Provider, Vendor};
use crate::util::clock::{MINUTE, Time};
use crate::util::crypto;

const CHECK_ID_LEN: usize = 32;

/// What a webhook offers as proof of its origin.
pub(crate) enum Credential<'a> {
    /// A valid signature under the provider's `webhook_secret`.
    Signature,
    /// A header that has yet to be compared with the secret of the check that it names.
    Bearer { check_id: &'a str, header: &'a str },
}

/// `None` if the webhook is not authentic.
pub(crate) fn credential<'a>(
    provider: &Provider,
    headers: &'a HeaderMap,
    body: &[u8],
    now: Time,
) -> Option<Credential<'a>> {
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let signature = match provider.vendor {
        Vendor::FaceSign => header("x-facesign-signature")?,
        Vendor::Generic => header("webhook-signature")?,
        Vendor::PrivateId => return bearer(header(AUTHORIZATION.as_str())?),
        Vendor::Quantum | Vendor::Biometry => return None,
    };
    is_signed(provider.webhook_secret.as_deref()?, signature, body, now)
        .then_some(Credential::Signature)
}

fn bearer(header: &str) -> Option<Credential<'_>> {
    let (check_id, _) = header.strip_prefix("Bearer ")?.split_once('.')?;
    (check_id.len() == CHECK_ID_LEN).then_some(Credential::Bearer { check_id, header })
}

/// The session that an event is about. Some events are about the account instead.
pub(crate) fn session(vendor: Vendor, event: &Value) -> Option<String> {
    wire::id(
        event,
        if vendor == Vendor::Generic {
            "/id"
        } else {
            "/sessionId"
        },
    )
}

/// Checks `t=TIME,v1=HEX`: an HMAC-SHA256 of the time, a dot and the body, at most five minutes old.
pub(crate) fn is_signed(secret: &str, header: &str, body: &[u8], now: Time) -> bool {
    let values = |name| {
        header
            .split(',')
            .take(8)
            .filter_map(move |part| part.trim().strip_prefix(name))
    };
    let Some(stamp) = values("t=").next() else {
        return false;
    };
    let Ok(number) = stamp.parse::<i64>() else {
        return false;
    };
    // FaceSign does not say whether it counts seconds or milliseconds.
    let time = Time(if number < 100_000_000_000 {
        number.saturating_mul(1000)
    } else {
        number
    });
    let expected = signature(secret, stamp, body);
    now.since(time).max(time.since(now)) <= MINUTE * 5
        && values("v1=")
            .any(|given| crypto::same(given.to_ascii_lowercase().as_bytes(), expected.as_bytes()))
}

pub(crate) fn signature(secret: &str, stamp: &str, body: &[u8]) -> String {
    let mut context =
        hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
    [stamp.as_bytes(), b".", body]
        .into_iter()
        .for_each(|part| context.update(part));
    hex::encode(context.sign())
}
