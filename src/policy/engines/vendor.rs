//! The settings that depend on an engine's `type`. They hold credentials, so none derives `Debug`.

pub(crate) mod alloy;
pub(crate) mod custom;
pub(crate) mod minfraud;
pub(crate) mod quantum_elixir;
pub(crate) mod sardine;
pub(crate) mod silverfort;

use self::alloy::Alloy;
use self::custom::Custom;
use self::minfraud::MinFraud;
use self::quantum_elixir::QuantumElixir;
use self::sardine::Sardine;
use self::silverfort::Silverfort;
use super::disclosure::Disclosure;
use super::feedback::FeedbackSpec;
use super::mapping::{DefaultScale, Effect};
use crate::policy::item::{Item, Section};
use crate::util::http_client;

pub(crate) enum Vendor {
    Sardine(Sardine),
    Alloy(Alloy),
    Silverfort(Silverfort),
    QuantumElixir(QuantumElixir),
    MinFraud(MinFraud),
    Custom(Custom),
}

/// One value of `type`.
#[derive(Clone, Copy)]
pub(super) enum VendorType {
    Sardine,
    Alloy,
    Silverfort,
    QuantumElixir,
    MinFraud,
    Custom,
}

/// A vendor's keys and defaults.
pub(super) struct Spec {
    pub(super) name: &'static str,
    /// Its own keys in the policy.
    pub(super) keys: &'static [&'static str],
    /// Paths in the request that the gateway fills, and `send` may not.
    pub(super) reserved: &'static [&'static str],
    pub(super) answers: &'static [(&'static str, Effect)],
    pub(super) scale: DefaultScale,
    pub(super) feedback: Option<FeedbackSpec>,
}

impl VendorType {
    pub(super) const ALL: [Self; 6] = [
        Self::Sardine,
        Self::Alloy,
        Self::Silverfort,
        Self::QuantumElixir,
        Self::MinFraud,
        Self::Custom,
    ];

    pub(super) fn spec(self) -> &'static Spec {
        match self {
            Self::Sardine => &sardine::SPEC,
            Self::Alloy => &alloy::SPEC,
            Self::Silverfort => &silverfort::SPEC,
            Self::QuantumElixir => &quantum_elixir::SPEC,
            Self::MinFraud => &minfraud::SPEC,
            Self::Custom => &custom::SPEC,
        }
    }

    pub(super) fn parse(self, section: &Section<'_>, send: &Disclosure) -> Option<Vendor> {
        match self {
            Self::Sardine => sardine::parse(section, send).map(Vendor::Sardine),
            Self::Alloy => alloy::parse(section).map(Vendor::Alloy),
            Self::Silverfort => silverfort::parse(section, send).map(Vendor::Silverfort),
            Self::QuantumElixir => quantum_elixir::parse(section, send).map(Vendor::QuantumElixir),
            Self::MinFraud => minfraud::parse(section, send).map(Vendor::MinFraud),
            Self::Custom => custom::parse(section).map(Vendor::Custom),
        }
    }
}

/// Unlike [`Item::parse`], this never quotes the value.
fn credential(item: Item<'_>) -> Option<String> {
    let text = item.text()?;
    let is_usable = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    let message = "this credential is empty, or has a space or a character outside ASCII";
    item.require(is_usable, message, "copy it again from where it was issued")
        .map(|()| text)
}

/// The `Authorization` header for two keys of the section.
fn basic_auth(section: &Section<'_>, user: &str, password: &str) -> Option<String> {
    let user = section.required(user, credential);
    let password = section.required(password, credential);
    Some(http_client::basic(&user?, &password?))
}
