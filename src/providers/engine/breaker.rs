//! Keeps calls away from an engine that is failing, overloaded or asking for a pause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Failure;
use crate::util::clock::MINUTE;

/// A `Retry-After` beyond this is more likely a mistake than a wish.
const LONGEST_QUIET: Duration = MINUTE.saturating_mul(5);

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    /// Failures in a row that open the breaker.
    pub(super) failures: u32,
    pub(super) pause: Duration,
    pub(super) in_flight: u32,
}

#[derive(Default)]
pub(super) struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    failures: u32,
    /// The last failure, or the start of the last trial call.
    tried: Option<Instant>,
    quiet_until: Option<Instant>,
    in_flight: u32,
}

/// A call in flight. Dropping it makes room, also where the client has hung up.
pub(super) struct Call(Arc<Breaker>);

impl Breaker {
    /// While the breaker is open, one call in each pause goes through as a trial.
    pub(super) fn admit(self: &Arc<Self>, bounds: Bounds, now: Instant) -> Result<Call, Failure> {
        let mut state = self.0.lock();
        let is_open = state.failures >= bounds.failures;
        let is_pausing = is_open && state.tried.is_some_and(|tried| now.duration_since(tried) < bounds.pause);
        if is_pausing || state.quiet_until.is_some_and(|until| now < until) {
            return Err(Failure::Paused);
        }
        if state.in_flight >= bounds.in_flight {
            return Err(Failure::Busy);
        }
        if is_open {
            state.tried = Some(now);
        }
        state.in_flight += 1;
        Ok(Call(Arc::clone(self)))
    }
}

impl Call {
    /// Gives the failures in a row.
    pub(super) fn end(self, failure: Option<&Failure>, now: Instant) -> u32 {
        let mut state = self.0.0.lock();
        if let Some(Failure::Limited(Some(wait))) = failure {
            state.quiet_until = Some(now + LONGEST_QUIET.min(*wait));
        }
        match failure {
            None => state.failures = 0,
            // Otherwise one client could turn the engine off for everyone.
            Some(failure) if failure.may_be_provoked() => {}
            Some(_) => (state.failures, state.tried) = (state.failures.saturating_add(1), Some(now)),
        }
        state.failures
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.0.0.lock().in_flight -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { failures: 2, pause: MINUTE, in_flight: 2 };

    #[test]
    fn an_open_breaker_lets_one_trial_through_in_each_pause() {
        let (breaker, start) = (Arc::<Breaker>::default(), Instant::now());
        let admit = |minutes| breaker.admit(BOUNDS, start + MINUTE * minutes);
        for _ in 0..2 {
            admit(0).unwrap().end(Some(&Failure::Reported), start);
        }
        assert!(matches!(admit(0), Err(Failure::Paused)));
        let abandoned = admit(1).unwrap();
        assert!(matches!(admit(1), Err(Failure::Paused)));
        drop(abandoned);
        admit(2).unwrap().end(None, start + MINUTE * 2);
        let _both = [admit(2).unwrap(), admit(2).unwrap()];
        assert!(matches!(admit(2), Err(Failure::Busy)));
    }

    #[test]
    fn a_pause_that_the_engine_asks_for_outlasts_a_late_success_but_not_five_minutes() {
        let (breaker, start) = (Arc::<Breaker>::default(), Instant::now());
        let [limited, late] = [(); 2].map(|()| breaker.admit(BOUNDS, start).unwrap());
        limited.end(Some(&Failure::Limited(Some(Duration::MAX))), start);
        late.end(None, start);
        assert!(matches!(breaker.admit(BOUNDS, start + MINUTE * 4), Err(Failure::Paused)));
        assert!(breaker.admit(BOUNDS, start + MINUTE * 5).is_ok());
    }
}
