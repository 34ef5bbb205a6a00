//! Biometric providers, and the one logic that turns their evidence into a decision.

use std::sync::Arc;

use crate::node::Node;
use crate::policy::item::Item;
use crate::verify::factors::Factors;

/// An entry of `providers` whose type is not `oidc`.
#[derive(Debug)]
pub(crate) struct Provider;

/// The `biometric` key of a tier or a route.
#[derive(Debug, Default)]
pub(crate) struct Overrides;

/// What lasts across requests and reloads.
#[derive(Default)]
pub(crate) struct Runtime;

impl Provider {
    pub(crate) fn read(_item: Item<'_>) -> Option<Self> {
        Some(Self)
    }

    /// Whether it can be offered, under this name, to a user with these factors.
    pub(crate) fn is_usable(&self, _name: &str, _factors: &Factors) -> bool {
        false
    }
}

impl Overrides {
    pub(crate) fn read(_item: Item<'_>) -> Option<Self> {
        Some(Self)
    }
}

/// Starts polling, on the control thread.
pub(crate) fn start(_node: &Arc<Node>) {}
