//! The `alerts` section: webhooks that announce new fraud events.

use aws_lc_rs::hmac;

use super::identity::secure_url;
use super::item::{Item, Section};
use super::signals::Severity;

const MIN_SECRET_LEN: usize = 16;

#[derive(Debug)]
pub(crate) struct Alert {
    pub(crate) name: String,
    pub(crate) url: String,
    pub(crate) key: Option<hmac::Key>,
    pub(crate) format: AlertFormat,
    at_least: Severity,
    /// `None` means every rule.
    rules: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum AlertFormat {
    Json,
    Slack,
}

pub(super) fn parse(top: &Section<'_>) -> Vec<Alert> {
    top.entries("alerts")
        .into_iter()
        .filter_map(|(_, item)| Alert::parse(item))
        .collect()
}

impl Alert {
    fn parse(item: Item<'_>) -> Option<Self> {
        let name = item.key().name();
        let section = item.section(&["url", "secret", "format", "at_least", "rules"])?;
        let url = section.required("url", secure_url);
        let formats = [("json", AlertFormat::Json), ("slack", AlertFormat::Slack)];
        let format = section.or("format", AlertFormat::Json, |item| item.choice(&formats));
        let key = match format {
            AlertFormat::Json => section.required("secret", signing_key),
            // A Slack URL is itself the secret, and Slack checks no signature.
            AlertFormat::Slack => section.optional("secret", signing_key),
        };
        let at_least = section.or("at_least", Severity::High, |item| {
            item.choice(&Severity::NAMES)
        });
        let rules = section.optional("rules", |item| item.non_empty_list(Item::name));
        Some(Self {
            name: name?,
            url: url?,
            key,
            format,
            at_least,
            rules,
        })
    }

    /// Whether it announces an event of this rule and severity.
    pub(crate) fn covers(&self, rule: &str, severity: Severity) -> bool {
        severity >= self.at_least
            && self
                .rules
                .as_ref()
                .is_none_or(|rules| rules.iter().any(|it| it == rule))
    }
}

fn signing_key(item: Item<'_>) -> Option<hmac::Key> {
    let secret = item.text()?;
    let help = format!("use at least {MIN_SECRET_LEN} random characters");
    item.key().require(
        secret.len() >= MIN_SECRET_LEN,
        "this secret is too short",
        help,
    )?;
    Some(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
}
