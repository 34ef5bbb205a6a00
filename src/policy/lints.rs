//! Warnings about a policy that is valid, but will not do all that it says under these flags.

use super::methods::AuthMethod;
use crate::policy::{App, Origin};

use crate::util::clock::Time;

/// What the flags of a gateway give its policies.
pub(crate) struct Deployment {
    /// The signals that are on, but that no place database can feed.
    pub(crate) blind_signals: Vec<&'static str>,
    pub(crate) has_trusted_proxy: bool,
    pub(crate) has_mail: bool,
}

pub(crate) fn warnings(app: &App, deployment: &Deployment) -> Vec<String> {
    let mut warnings = Vec::new();
    let blind = &deployment.blind_signals;
    if !blind.is_empty() {
        warnings.push(format!(
            "these signals cannot fire without a suitable --geoip database: {}",
            blind.join(", ")
        ));
    }
    if app.identity.header.is_some() && !deployment.has_trusted_proxy {
        warnings.push(
            "the identity header is believed from a --trusted-proxy only, and none is given"
                .to_owned(),
        );
    }
    let is_listed = |method| app.tiers.iter().any(|tier| tier.verify.contains(&method));
    if is_listed(AuthMethod::Email) && !deployment.has_mail {
        warnings.push("the method `email` is not offered without --smtp".to_owned());
    }
    let has_passkeys = |origin: &Origin| {
        app.step_up
            .passkeys
            .as_ref()
            .is_some_and(|it| it.origins.contains(&origin.text))
    };
    if let Some(origin) = app
        .origins
        .iter()
        .find(|origin| is_listed(AuthMethod::Passkey) && !has_passkeys(origin))
    {
        warnings.push(format!(
            "passkeys are not offered at {}: they need a host name within `passkeys.rp_id`",
            origin.text
        ));
    }
    if let Some(end) = app
        .step_up
        .enrolment
        .on_password_until
        .filter(|end| *end > Time::now())
    {
        warnings.push(format!(
            "until {end}, a password alone lets a user without factors add one"
        ));
    }
    warnings
}
