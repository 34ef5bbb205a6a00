//! Biometric providers: the entries of `providers` whose type is not `oidc`.

pub(crate) mod overrides;

use std::time::Duration;

pub(crate) use self::overrides::Overrides;
use super::identity::secure_url;
use super::item::{Item, Section};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Vendor {
    FaceSign,
    PrivateId,
    Quantum,
    Biometry,
    Generic,
}

const VENDORS: [(&str, Vendor); 5] = [
    ("facesign", Vendor::FaceSign),
    ("privateid", Vendor::PrivateId),
    ("quantum_elixir", Vendor::Quantum),
    ("biometry", Vendor::Biometry),
    ("generic", Vendor::Generic),
];
const COMMON_KEYS: [&str; 7] = [
    "type",
    "base_url",
    "api_key",
    "label",
    "timeout",
    "rate_limit",
    "max_starts",
];

impl Vendor {
    /// The vendor has a capture page of its own. Otherwise the gateway relays the capture.
    pub(crate) fn is_hosted(self) -> bool {
        matches!(self, Self::FaceSign | Self::PrivateId | Self::Generic)
    }

    /// People can enrol on the account page. With the others, the operator sets their id.
    pub(crate) fn can_enrol(self) -> bool {
        matches!(self, Self::PrivateId | Self::Biometry | Self::Generic)
    }

    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::FaceSign | Self::Generic => &["webhook_secret", "display", "require_identity"],
            Self::PrivateId => &["display", "client_id", "client_secret", "session_type"],
            Self::Quantum => &["capture_script"],
            Self::Biometry => &[],
        }
    }

    /// Calls a minute: the vendor's figure where it gives one.
    fn rate_limit(self, api_key: &str) -> usize {
        match self {
            Self::FaceSign if api_key.starts_with("sk_prod_") => 1000,
            Self::FaceSign => 100,
            Self::PrivateId | Self::Quantum | Self::Biometry | Self::Generic => 120,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Provider {
    pub(crate) vendor: Vendor,
    /// With no trailing slash.
    pub(crate) base_url: String,
    pub(crate) api_key: String,
    pub(crate) webhook_secret: Option<String>,
    pub(crate) client: Option<(String, String)>,
    pub(crate) session_type: &'static str,
    pub(crate) timeout: Duration,
    /// Calls a minute.
    pub(crate) rate_limit: usize,
    /// Checks that one user may start in an hour.
    pub(crate) max_starts: usize,
    pub(crate) label: Option<String>,
    pub(crate) is_framed: bool,
    /// It is not offered to someone whose identity it has no means to check.
    pub(crate) require_identity: bool,
    pub(crate) capture_script: Option<url::Url>,
}

impl Provider {
    pub(super) fn parse(item: Item<'_>) -> Option<Self> {
        let Some((_, kind)) = item.entries().into_iter().find(|(key, _)| *key == "type") else {
            return item.error(
                "the key `type` is missing",
                "add `type:`, such as `type: facesign`",
            );
        };
        let vendor = kind.choice(&VENDORS)?;
        let section = item.section(&[&COMMON_KEYS, vendor.keys()].concat())?;
        let base_url = section.required("base_url", secure_url);
        let api_key = section.required("api_key", secret);
        let is_signed = vendor.keys().contains(&"webhook_secret");
        let types = ["SIGN-IN", "VERIFY", "VERIFY_ULTRA"].map(|name| (name, name));
        let displays = [("iframe", true), ("redirect", false)];
        let rate_limit = vendor.rate_limit(api_key.as_deref().unwrap_or_default());
        Some(Self {
            vendor,
            webhook_secret: if is_signed {
                section.required("webhook_secret", secret)
            } else {
                None
            },
            client: client(&section),
            session_type: section.or("session_type", "SIGN-IN", |item| item.choice(&types)),
            timeout: section.or(
                "timeout",
                Duration::from_secs(if vendor.is_hosted() { 10 } else { 30 }),
                Item::period,
            ),
            rate_limit: section.or("rate_limit", rate_limit, |item| item.number(2..=10_000)),
            max_starts: section.or("max_starts", 10, |item| item.number(1..=1000)),
            label: section.optional("label", Item::text),
            is_framed: section.or("display", vendor != Vendor::PrivateId, |item| {
                item.choice(&displays)
            }),
            require_identity: section.or(
                "require_identity",
                vendor != Vendor::FaceSign,
                Item::flag,
            ),
            capture_script: section.optional("capture_script", Item::url),
            base_url: base_url?.trim_end_matches('/').to_owned(),
            api_key: api_key?,
        })
    }
}

/// An error here must not quote the value.
fn secret(item: Item<'_>) -> Option<String> {
    let text = item.text()?;
    let is_valid = !text.is_empty() && !text.contains(char::is_control);
    item.key()
        .require(
            is_valid,
            "this secret is empty or has a control character",
            "copy it again",
        )
        .map(|()| text)
}

fn client(section: &Section<'_>) -> Option<(String, String)> {
    section.get("client_id").or(section.get("client_secret"))?;
    section
        .required("client_id", secret)
        .zip(section.required("client_secret", secret))
}
