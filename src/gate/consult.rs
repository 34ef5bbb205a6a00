//! Asks outside engines about a request.

use super::record::Scene;
use super::refusal::Refusal;
use super::visit::Visit;
use crate::hold::Hold;
use crate::risk::{Advice, Ask};

/// Before the decision. Called on every guarded request, so it is free when there is no engine.
pub(super) async fn before(_visit: &Visit<'_>, _scene: &Scene, _asks: &[Ask<'_>]) -> Vec<Advice> {
    Vec::new()
}

/// After the step-up and before the claim. `Refusal::Ended(State::InReview)` becomes the 401.
pub(super) async fn after(_visit: &Visit<'_>, _hold: &Hold, _asks: &[Ask<'_>]) -> Result<(), Refusal> {
    Ok(())
}
