//! Shadow mode: everything that differs when a route's outcome is recorded but not enforced.

use super::profile::Profile;
use super::{Decision, Outcome, RiskInput, learn};
use crate::policy::App;
use crate::policy::route::{Route, SIGN_IN};

/// What becomes of a guarded request that cannot be scored. The route is the one to log it under.
pub(crate) enum Unscored<'a> {
    Forward(&'a Route),
    Refuse(&'a Route),
}

impl Decision<'_> {
    /// Whether the request goes to the app now.
    pub(crate) fn passes(&self) -> bool {
        self.outcome <= Outcome::Fresh || self.route.is_shadow
    }

    /// Whether the decision stops the request or earns it a token. Such a decision outranks any in
    /// shadow mode, which would otherwise hide it.
    pub(super) fn has_effect(&self) -> bool {
        !self.route.is_shadow && self.outcome != Outcome::Allow
    }
}

/// It is refused unless all of its routes are in shadow mode. `None` if it has no route.
pub(crate) fn unscored<'a>(
    app: &'a App,
    routes: impl Iterator<Item = &'a Route>,
) -> Option<Unscored<'a>> {
    let mut first = None;
    for route in routes {
        let is_enforced = if route.action == SIGN_IN {
            enforces_identity(app)
        } else {
            !route.is_shadow
        };
        if is_enforced {
            return Some(Unscored::Refuse(route));
        }
        first = first.or(Some(route));
    }
    first.map(Unscored::Forward)
}

/// Whether a sign-in is refused or changed where it could bind the wrong user. That follows the
/// app's mode, also where sign-ins are scored only for the record.
pub(crate) fn enforces_identity(app: &App) -> bool {
    !app.is_shadow
}

/// Whether a risky sign-in is held or denied.
pub(crate) fn enforces_sign_in(app: &App) -> bool {
    !app.sign_in.is_shadow
}

/// Learns from a request that needed a step-up or more, and passed all the same.
pub(super) fn learn_from(input: &RiskInput<'_>, decision: &Decision<'_>, profile: &mut Profile) {
    if input.matches.iter().any(|matched| !matched.route.is_shadow) {
        learn::trust(input, profile);
    }
    // Assume that the user would have passed the step-up, or it would be reported on every later
    // request too. Not for a sign-in: one that would be challenged may well be an attacker's.
    if decision.outcome == Outcome::StepUp && decision.route.action != SIGN_IN {
        as_if_verified(input, profile);
    }
}

/// Learns as if the step-up had been passed, but changes nothing that an enforced route reads.
/// Otherwise an attacker could make a device familiar through a route in shadow mode.
fn as_if_verified(input: &RiskInput<'_>, profile: &mut Profile) {
    let app = input.app;
    let sign_in = app.identity.login().map(|_| &app.sign_in);
    let enforced = || {
        app.routes
            .iter()
            .chain(sign_in)
            .filter(|route| !route.is_shadow)
    };
    if enforced().next().is_none() {
        learn::trust(input, profile);
        learn::stepped_up(profile);
        return;
    }
    learn::verified_series(input, profile, |action| {
        enforced().all(|route| route.action != action)
    });
}
