//! From evidence to a decision. Pure, and the same for every provider.

use super::evidence::{Concern, Evidence, Liveness, Match, Quality};
use super::rules::Rules;
use crate::policy::biometric::overrides::{Level, LivenessMethod};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decision {
    Pass,
    /// Nothing was learnt, so no attempt is used.
    Void,
    Retry(Cause),
    Review(Cause),
    Fail(Cause),
    /// It would have been a retry, but none is left.
    Exhausted(Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    NoFace,
    PoorQuality,
    /// Liveness is in the middle band, or the answer could not be read.
    Unclear,
    GreyMatch,
    WeakMethod,
    Referred,
    Spoof,
    NoMatch,
    Refused,
    Enrolled,
    Denied,
    Blocked,
    Deepfake,
}

impl Cause {
    /// For the operator. It is also the rule of the fraud event, where there is one.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::NoFace => "no_face",
            Self::PoorQuality => "poor_quality",
            Self::Unclear => "unclear",
            Self::GreyMatch => "grey_match",
            Self::WeakMethod => "weak_method",
            Self::Referred => "referred",
            Self::Spoof => "spoof",
            Self::NoMatch => "no_match",
            Self::Refused => "refused",
            Self::Enrolled => "unexpected_enrolment",
            Self::Denied => "not_me",
            Self::Blocked => "provider_block",
            Self::Deepfake => "deepfake",
        }
    }

    /// What the person is told. It does not say which check failed.
    pub(crate) fn guidance(self) -> &'static str {
        match self {
            Self::NoFace => "check-no-face",
            Self::PoorQuality => "check-quality",
            Self::Unclear | Self::Referred => "check-unclear",
            Self::GreyMatch => "check-grey-match",
            Self::WeakMethod => "check-follow-prompts",
            Self::Spoof => "check-spoof",
            Self::NoMatch => "check-no-match",
            Self::Refused | Self::Enrolled | Self::Denied | Self::Blocked | Self::Deepfake => {
                "check-refused"
            }
        }
    }

    pub(crate) fn raises_event(self) -> bool {
        matches!(
            self,
            Self::Enrolled | Self::Denied | Self::Blocked | Self::Deepfake
        )
    }

    /// It is about the person rather than the picture, and points neither way.
    pub(crate) fn is_uncertain(self) -> bool {
        matches!(self, Self::Unclear | Self::GreyMatch | Self::Referred)
    }
}

impl Decision {
    pub(crate) fn cause(self) -> Option<Cause> {
        match self {
            Self::Pass | Self::Void => None,
            Self::Retry(cause)
            | Self::Review(cause)
            | Self::Fail(cause)
            | Self::Exhausted(cause) => Some(cause),
        }
    }
}

/// `misses` is how many of the user's checks in a row have not passed, on any hold.
pub(crate) fn decide(evidence: &Evidence, rules: &Rules, misses: usize) -> Decision {
    if let Some(cause) = failure(evidence, rules) {
        return Decision::Fail(cause);
    }
    let may_retry = misses < rules.retries;
    let retry = |cause| {
        if may_retry {
            Decision::Retry(cause)
        } else {
            Decision::Exhausted(cause)
        }
    };
    let can_ask_more = may_retry && evidence.method == Some(LivenessMethod::Passive);
    match (
        evidence.quality,
        liveness(evidence, rules),
        face(evidence, rules),
    ) {
        (Quality::Interrupted, ..) => Decision::Void,
        (Quality::NoFace, ..) => retry(Cause::NoFace),
        (Quality::Poor, ..) => retry(Cause::PoorQuality),
        (_, Liveness::Unknown, _) => retry(Cause::Unclear),
        _ if evidence.concern == Some(Concern::Review) => Decision::Review(Cause::Referred),
        (_, Liveness::Unclear, _) if rules.level >= Level::High && !can_ask_more => {
            Decision::Review(Cause::Unclear)
        }
        (_, Liveness::Live, Match::Grey) if may_retry => Decision::Retry(Cause::GreyMatch),
        (_, Liveness::Live, Match::Grey) => Decision::Review(Cause::GreyMatch),
        (_, Liveness::Live, Match::Strong | Match::NotAsked) => {
            match evidence.method.unwrap_or(LivenessMethod::Passive) {
                method if method >= rules.method => Decision::Pass,
                _ => retry(Cause::WeakMethod),
            }
        }
        _ => retry(Cause::Unclear),
    }
}

fn failure(evidence: &Evidence, rules: &Rules) -> Option<Cause> {
    // Low scores are what a poor picture gives, so there only a verdict counts.
    let (liveness, face) = match evidence.quality {
        Quality::Good => (liveness(evidence, rules), face(evidence, rules)),
        _ => (evidence.liveness, evidence.face),
    };
    match (evidence.concern, liveness, face) {
        (Some(Concern::Deepfake), ..) => Some(Cause::Deepfake),
        (Some(Concern::Block), ..) => Some(Cause::Blocked),
        (Some(Concern::Denied), ..) => Some(Cause::Denied),
        (Some(Concern::Enrolled), ..) => Some(Cause::Enrolled),
        (_, Liveness::Spoof, _) => Some(Cause::Spoof),
        (_, _, Match::Other) => Some(Cause::NoMatch),
        (Some(Concern::Refused), ..) => Some(Cause::Refused),
        (Some(Concern::Review) | None, ..) => None,
    }
}

/// A score becomes the verdict of its band.
fn liveness(evidence: &Evidence, rules: &Rules) -> Liveness {
    match evidence.liveness {
        Liveness::Score(score) if !(0.0..=100.0).contains(&score) => Liveness::Unknown,
        Liveness::Score(score) if score < rules.fail_below => Liveness::Spoof,
        Liveness::Score(score) if score < rules.pass_from => Liveness::Unclear,
        Liveness::Score(_) => Liveness::Live,
        verdict => verdict,
    }
}

fn face(evidence: &Evidence, rules: &Rules) -> Match {
    // 0.55 - 0.1 is slightly above 0.45 in binary.
    let grey_from = rules.threshold - rules.grey_zone - 1e-9;
    match evidence.face {
        Match::Similarity(similarity) if !(-1.0..=1.0).contains(&similarity) => Match::Unknown,
        Match::Similarity(similarity) if similarity >= rules.threshold => Match::Strong,
        Match::Similarity(similarity) if similarity >= grey_from => Match::Grey,
        Match::Similarity(_) => Match::Other,
        verdict => verdict,
    }
}

#[cfg(test)]
mod tests;
