//! One request that is being backtested, and the routes that it is for.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::domain::credential::CredentialKinds;
use crate::domain::place::Place;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::unfamiliar::stand_in_device;
use crate::domain::risk::{EngineVerdict, RouteMatch};
use crate::inspect::field::Typed;
use crate::policy::App;
use crate::policy::route::{Route, SIGN_IN};
use crate::util::clock::Time;
use crate::util::crypto::stable_hash;
use crate::util::text::suggest;

#[derive(Clone)]
pub(crate) struct Event {
    pub(crate) time: Time,
    /// As the app's identity folds it.
    pub(crate) user: Rc<str>,
    pub(crate) action: Rc<str>,
    pub(crate) address: IpAddr,
    pub(crate) place: Arc<Place>,
    pub(crate) agent: Arc<Agent>,
    pub(crate) device: u64,
    pub(crate) session: Option<u64>,
    /// If none is given, the policy's usual one counts.
    pub(crate) credentials: CredentialKinds,
    /// By the names that the policy declares.
    pub(crate) fields: Box<[(Rc<str>, Typed)]>,
    pub(crate) engine_verdicts: Box<[EngineVerdict]>,
    pub(crate) label: Option<Label>,
    pub(crate) behaviour: UserBehaviour,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Label {
    Legit,
    Fraud,
}

/// How the simulated user responds to a step-up. `WrongPassword` is a failed sign-in, which is
/// never scored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum UserBehaviour {
    Passes,
    Fails,
    Abandons,
    WrongPassword,
}

impl Label {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let names = [("legit", Self::Legit), ("fraud", Self::Fraud)];
        let found = names
            .into_iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        found
            .map(|(_, label)| label)
            .ok_or("expected `legit` or `fraud`")
    }
}

impl UserBehaviour {
    pub(super) fn of(label: Option<Label>, is_wrong_password: bool) -> Self {
        match label {
            _ if is_wrong_password => Self::WrongPassword,
            Some(Label::Fraud) => Self::Abandons,
            Some(Label::Legit) | None => Self::Passes,
        }
    }
}

impl Event {
    /// Where routes share the action, those whose fields fit the event's best.
    pub(crate) fn matches<'a>(&self, app: &'a App) -> SmallVec<[RouteMatch<'a>; 1]> {
        let fit = |route: &Route| -> i32 {
            let is_given = |name: &str| self.fields.iter().any(|(given, _)| **given == *name);
            route
                .fields
                .iter()
                .map(|it| {
                    if is_given(&it.name) {
                        1
                    } else {
                        -i32::from(it.default.is_none())
                    }
                })
                .sum()
        };
        let best = routes(app, &self.action).map(fit).max();
        let matched = |route: &'a Route| {
            let typed = |name: &'a str| {
                self.fields
                    .iter()
                    .filter(move |it| *it.0 == *name)
                    .map(|it| it.1.clone())
            };
            RouteMatch {
                route,
                fields: route
                    .fields
                    .iter()
                    .map(|field| field.value(typed(&field.name)))
                    .collect(),
            }
        };
        routes(app, &self.action)
            .filter(|route| Some(fit(route)) == best)
            .map(matched)
            .collect()
    }
}

/// The routes of this name. `sign_in` is the app's sign-in, and so is `login` if no route is.
pub(crate) fn routes<'a>(app: &'a App, action: &str) -> impl Iterator<Item = &'a Route> {
    let is_sign_in =
        action == SIGN_IN || (action == "login" && app.routes.iter().all(|it| it.action != action));
    app.routes
        .iter()
        .filter(move |route| route.action == action)
        .chain(is_sign_in.then_some(&app.sign_in))
}

/// The name under which one of these policies knows an action.
pub(crate) fn action<'a>(apps: &[&'a App], name: &str) -> Result<&'a str, String> {
    let named = || {
        apps.iter()
            .flat_map(|app| &app.routes)
            .map(|route| route.action.as_str())
    };
    let known = || named().chain([SIGN_IN, "login"]);
    let found = known()
        .find(|it| *it == name)
        .or_else(|| known().find(|it| it.eq_ignore_ascii_case(name)));
    found.ok_or_else(|| {
        format!(
            "the policy has no such action; {}",
            suggest(name, named().chain([SIGN_IN]))
        )
    })
}

/// The number for a device or a session. A device with no name goes by its user agent.
pub(crate) fn identify(name: Option<&str>, agent: &Agent) -> u64 {
    name.map_or_else(
        || stand_in_device(agent),
        |name| stable_hash(&[name.as_bytes()]),
    )
}
