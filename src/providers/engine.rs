//! Outside risk engines.
//!
//! Each file under `vendor` only builds requests and reads answers. What may be sent, deadlines,
//! the breaker, the mapping to advice and feedback are the same for all.

mod breaker;
mod call;
mod disclosure;
mod failure;
mod feedback;
mod mapping;
mod read;
mod vendor;

use std::fmt;
use std::time::Duration;

pub(crate) use self::call::{Inquiry, Runtime};
use self::disclosure::Disclosure;
pub(crate) use self::disclosure::Facts;
use self::failure::Failure;
pub(crate) use self::feedback::{Judgement, attempted, judged};
use self::mapping::{Effect, Mapping};
use self::vendor::{Kind, Vendor};
use crate::domain::risk::Ask;

/// The note of a hold that has the advice given after its step-up.
pub(crate) const NOTE: &str = "engines";

/// The `engines` section of one app's policy.
#[derive(Debug, Default)]
pub(crate) struct Engines(Vec<Engine>);

pub(crate) struct Engine {
    pub(crate) name: String,
    kind: &'static Kind,
    vendor: Box<dyn Vendor>,
    /// With no closing slash.
    base_url: String,
    stage: Stage,
    /// Nothing means every route.
    actions: Option<Vec<String>>,
    send: Disclosure,
    mapping: Mapping,
    /// With nothing, the release is put off.
    on_failure: Option<Effect>,
    timeout: Duration,
    bounds: breaker::Bounds,
    /// Its word for each event that it is told of.
    words: Vec<(feedback::Event, String)>,
}

/// When an engine is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    /// Before the decision.
    Before,
    /// After the step-up, and before the app gets the request.
    After,
}

impl Engines {
    pub(crate) fn get(&self, name: &str) -> Option<&Engine> {
        self.0.iter().find(|engine| engine.name == name)
    }

    /// Those that are asked about a request at this stage. Shadow mode has no step-up to follow.
    pub(crate) fn at<'a>(&'a self, stage: Stage, asks: &'a [Ask<'_>]) -> impl Iterator<Item = &'a Engine> + Clone {
        let routes = asks.iter().map(|ask| ask.route).filter(move |route| stage == Stage::Before || !route.is_shadow);
        self.0.iter().filter(move |it| it.stage == stage && routes.clone().any(|route| it.covers(&route.action)))
    }
}

impl Engine {
    fn covers(&self, action: &str) -> bool {
        self.actions.as_ref().is_none_or(|actions| actions.iter().any(|it| it == action))
    }
}

/// Leaves out the credentials, and the URL and fixed values, which may be secret too.
impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("name", &self.name).field("type", &self.kind.name).finish_non_exhaustive()
    }
}
