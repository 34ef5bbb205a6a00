//! The `engines` section: outside risk engines, what each is sent, and what its answers mean.

pub(crate) mod disclosure;
pub(crate) mod feedback;
pub(crate) mod mapping;
mod parse;
pub(crate) mod vendor;

use std::fmt;
use std::time::Duration;

use self::disclosure::Disclosure;
use self::feedback::FeedbackSettings;
use self::mapping::{Effect, Mapping};
use self::vendor::Vendor;
use super::route::Route;

/// The longest `timeout` that an engine may have.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// One app's engines, in the order of the file.
#[derive(Debug, Default)]
pub(crate) struct EngineList(Vec<Engine>);

pub(crate) struct Engine {
    pub(crate) name: String,
    type_name: &'static str,
    pub(crate) vendor: Vendor,
    /// With no trailing slash.
    pub(crate) base_url: String,
    pub(crate) stage: EngineStage,
    /// `None` means every route.
    actions: Option<Vec<String>>,
    pub(crate) send: Disclosure,
    pub(crate) mapping: Mapping,
    /// With `None`, the release is postponed.
    pub(crate) on_failure: Option<Effect>,
    pub(crate) timeout: Duration,
    pub(crate) breaker: BreakerSettings,
    /// `None` if it is sent no feedback.
    pub(crate) feedback: Option<FeedbackSettings>,
}

/// When an engine is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum EngineStage {
    /// Before the decision.
    Before,
    /// After the step-up, and before the app gets the request.
    After,
}

#[derive(Clone, Copy)]
pub(crate) struct BreakerSettings {
    /// Consecutive failures that open the circuit breaker.
    pub(crate) failures: u32,
    pub(crate) pause: Duration,
    pub(crate) max_in_flight: u32,
}

impl EngineList {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Engine> {
        self.0.iter()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Engine> {
        self.iter().find(|engine| engine.name == name)
    }

    /// The engines to ask, at this stage, about a request that matches `routes`.
    pub(crate) fn at<'a, R: AsRef<Route>>(
        &'a self,
        stage: EngineStage,
        routes: &'a [R],
    ) -> impl Iterator<Item = &'a Engine> + Clone {
        // Shadow mode has no step-up to follow.
        let has_stage = move |route: &&Route| stage == EngineStage::Before || !route.is_shadow;
        self.0.iter().filter(move |engine| {
            let mut routes = routes.iter().map(R::as_ref).filter(has_stage);
            engine.stage == stage && routes.any(|route| engine.covers(&route.action))
        })
    }
}

impl Engine {
    pub(crate) fn covers(&self, action: &str) -> bool {
        self.actions
            .as_ref()
            .is_none_or(|actions| actions.iter().any(|it| it == action))
    }
}

/// Leaves out the credentials, and the URL and fixed values, which may be secret too.
impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("name", &self.name)
            .field("type", &self.type_name)
            .finish_non_exhaustive()
    }
}
