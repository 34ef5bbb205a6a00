//! Turns an engine's response, or its failure, into points and an outcome.

use super::vendor::{EngineRequest, EngineResponse};
use super::{EngineError, Reply};
use crate::domain::risk::EngineVerdict;
use crate::policy::engines::mapping::{Effect, Mapping, MinOutcome, Scale};
use crate::policy::engines::{Engine, EngineStage};
use crate::util::text::printable;

const MAX_DETAIL: usize = 300;
const MAX_REFERENCE: usize = 256;

/// Where there is both a label and a score, the stricter counts.
pub(super) fn effect(mapping: &Mapping, response: &EngineResponse) -> Result<Effect, EngineError> {
    let by_score = match (&mapping.scale, response.score) {
        (Scale::Ignored, _) | (Scale::Points, None) => None,
        (Scale::Points, Some(score)) => Some(Effect::points(score.ceil() as i32)),
        (Scale::Bands(_), None) => return Err(EngineError::Missing("score")),
        (Scale::Bands(bands), Some(score)) => {
            let band = bands.iter().rfind(|(from, _)| *from <= score);
            Some(band.map_or(Effect::ALLOW, |(_, effect)| *effect))
        }
    };
    let Some(label) = &response.label else {
        return by_score.ok_or(EngineError::Missing("score or outcome"));
    };
    let by_label = mapping
        .effect_of(label)
        .ok_or_else(|| EngineError::Unmapped(printable(label, 40)))?;
    Ok(by_score.map_or(by_label, |by_score| by_label.strictest(by_score)))
}

/// `None` if the engine failed under `on_failure: retry`.
pub(crate) fn advise(
    engine: &Engine,
    request: &EngineRequest<'_>,
    result: &Result<Reply, EngineError>,
) -> Option<EngineVerdict> {
    let mut effect = match result {
        Ok(reply) if reply.response.is_partial => reply.effect.strictest(effect_of_doubt(engine)),
        Ok(reply) => reply.effect,
        Err(error) if error.may_be_caused_by_client() => effect_of_doubt(engine),
        // Clients can keep all the calls busy. Where the engine is asked again later, they gain nothing by it.
        Err(EngineError::Busy) => engine.on_failure?.strictest(effect_of_doubt(engine)),
        Err(_) => engine.on_failure?,
    };
    let mut detail = match result {
        Ok(reply) => describe(&reply.response),
        Err(error) => format!("failed: {error}"),
    };
    if !request.unclear.is_empty() {
        effect = effect.strictest(effect_of_doubt(engine));
        detail = format!("unclear: {}; {detail}", request.unclear.join(", "));
    }
    if engine.stage == EngineStage::After {
        effect = after_step_up(effect);
    }
    // A failure is listed among the decision's reasons even where it changes nothing.
    let is_listed = effect.at_least > MinOutcome::Allow || result.is_err();
    let reference = result
        .as_ref()
        .ok()
        .and_then(|reply| reply.response.reference.clone());
    Some(EngineVerdict {
        name: engine.name.clone(),
        score: effect.points,
        at_least: is_listed.then(|| effect.at_least.into()),
        detail: printable(&detail, MAX_DETAIL),
        reference: reference.filter(|reference| reference.len() <= MAX_REFERENCE),
    })
}

/// A client must gain nothing by sending what an engine cannot judge, even under `on_failure: allow`.
fn effect_of_doubt(engine: &Engine) -> Effect {
    let minimum = match engine.stage {
        EngineStage::Before => Effect::STEP_UP,
        EngineStage::After => Effect::REVIEW,
    };
    engine
        .on_failure
        .map_or(minimum, |effect| effect.strictest(minimum))
}

/// Points and a step-up mean nothing once the step-up is over.
fn after_step_up(effect: Effect) -> Effect {
    if effect.at_least >= MinOutcome::Review {
        Effect {
            points: 0,
            ..effect
        }
    } else {
        Effect::ALLOW
    }
}

fn describe(response: &EngineResponse) -> String {
    let parts = response
        .label
        .clone()
        .into_iter()
        .chain(response.score.map(|score| format!("score {score}")));
    parts
        .chain(response.reasons.iter().take(MAX_DETAIL).cloned())
        .collect::<Vec<_>>()
        .join(", ")
}
