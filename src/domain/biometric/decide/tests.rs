use proptest::prelude::*;

use super::Cause::*;
use super::Decision::*;
use super::*;

fn scored(liveness: f64, similarity: f64) -> Evidence {
    let liveness = Liveness::Score(liveness);
    let face = Match::Similarity(similarity);
    Evidence {
        liveness,
        face,
        method: Some(LivenessMethod::Passive),
        ..Evidence::default()
    }
}

#[test]
fn the_default_bands_decide_a_first_try_and_a_second() {
    let blurry = Evidence {
        quality: Quality::Poor,
        ..scored(10.0, 0.1)
    };
    let active = Evidence {
        method: Some(LivenessMethod::Active),
        ..scored(60.0, 0.9)
    };
    let faked = Evidence {
        concern: Some(Concern::Deepfake),
        ..blurry.clone()
    };
    let cases = [
        (scored(80.0, 0.45), Level::Medium, [Pass, Pass]),
        (
            scored(80.0, 0.45),
            Level::High,
            [Retry(GreyMatch), Review(GreyMatch)],
        ),
        (scored(100.0, 0.55), Level::Critical, [Pass, Pass]),
        (
            scored(79.9, 0.9),
            Level::Medium,
            [Retry(Unclear), Exhausted(Unclear)],
        ),
        (
            scored(50.0, 0.9),
            Level::High,
            [Retry(Unclear), Review(Unclear)],
        ),
        (active, Level::High, [Review(Unclear), Review(Unclear)]),
        (scored(49.9, 0.9), Level::Medium, [Fail(Spoof), Fail(Spoof)]),
        (
            scored(99.0, 0.34),
            Level::Medium,
            [Fail(NoMatch), Fail(NoMatch)],
        ),
        (
            blurry,
            Level::High,
            [Retry(PoorQuality), Exhausted(PoorQuality)],
        ),
        (faked, Level::Medium, [Fail(Deepfake), Fail(Deepfake)]),
        (
            scored(990.0, 0.9),
            Level::Medium,
            [Retry(Unclear), Exhausted(Unclear)],
        ),
        (
            scored(99.0, 45.0),
            Level::Medium,
            [Retry(Unclear), Exhausted(Unclear)],
        ),
        (
            Evidence::default(),
            Level::High,
            [Retry(Unclear), Exhausted(Unclear)],
        ),
    ];
    for (evidence, level, expected) in cases {
        let rules = Rules::layered(level, &[]);
        assert_eq!(
            [0, 1].map(|misses| decide(&evidence, &rules, misses)),
            expected,
            "{evidence:?} at {level:?}"
        );
    }
}

#[test]
fn a_weaker_method_than_the_required_one_does_not_pass() {
    let rules = Rules {
        method: LivenessMethod::Active,
        ..Rules::layered(Level::Medium, &[])
    };
    let with = |method| {
        decide(
            &Evidence {
                method,
                ..scored(99.0, 0.9)
            },
            &rules,
            0,
        )
    };
    assert_eq!(
        [
            None,
            Some(LivenessMethod::Passive),
            Some(LivenessMethod::Hybrid)
        ]
        .map(with),
        [Retry(WeakMethod), Retry(WeakMethod), Pass]
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn only_a_good_live_match_with_no_concern_passes(
        liveness in prop_oneof![-20.0..130.0, Just(f64::NAN)],
        similarity in prop_oneof![-0.2..1.3, Just(f64::NAN)],
        quality in prop::sample::select(&[Quality::Good, Quality::Good, Quality::Poor, Quality::Interrupted][..]),
        concern in prop::sample::select(&[None, None, Some(Concern::Review), Some(Concern::Block)][..]),
        misses in 0..4usize,
    ) {
        let evidence = Evidence { quality, concern, ..scored(liveness, similarity) };
        let decision = decide(&evidence, &Rules::layered(Level::High, &[]), misses);
        let is_strong = (80.0..=100.0).contains(&liveness) && (0.55..=1.0).contains(&similarity);
        prop_assert_eq!(decision == Pass, is_strong && quality == Quality::Good && concern.is_none());
        prop_assert!(quality == Quality::Good || !matches!(decision, Review(_)));
    }
}
