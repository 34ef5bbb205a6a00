//! A circuit breaker. It keeps calls away from an engine that is failing, overloaded or asking for a pause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::EngineError;
use crate::policy::engines::BreakerSettings;
use crate::util::clock::MINUTE;

/// A longer `Retry-After` is probably an error, and is cut to this.
const MAX_RETRY_AFTER: Duration = MINUTE.saturating_mul(5);

#[derive(Default)]
pub(crate) struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    failures: u32,
    /// The last failure, or the start of the last trial call.
    last_attempt: Option<Instant>,
    retry_at: Option<Instant>,
    in_flight: u32,
}

/// A call in flight. Dropping it frees its slot, also where the client has hung up.
pub(super) struct Call(Arc<Breaker>);

impl Breaker {
    /// While the breaker is open, one call in each pause goes through as a trial.
    pub(super) fn admit(
        self: &Arc<Self>,
        settings: BreakerSettings,
        now: Instant,
    ) -> Result<Call, EngineError> {
        let mut state = self.0.lock();
        let is_open = state.failures >= settings.failures;
        let is_paused = is_open
            && state
                .last_attempt
                .is_some_and(|last_attempt| now.duration_since(last_attempt) < settings.pause);
        if is_paused || state.retry_at.is_some_and(|until| now < until) {
            return Err(EngineError::Paused);
        }
        if state.in_flight >= settings.max_in_flight {
            return Err(EngineError::Busy);
        }
        if is_open {
            state.last_attempt = Some(now);
        }
        state.in_flight += 1;
        Ok(Call(Arc::clone(self)))
    }
}

impl Call {
    /// Returns the number of consecutive failures.
    pub(super) fn finish(self, error: Option<&EngineError>, now: Instant) -> u32 {
        let mut state = self.0.0.lock();
        if let Some(EngineError::RateLimited(Some(wait))) = error {
            state.retry_at = Some(now + MAX_RETRY_AFTER.min(*wait));
        }
        match error {
            None => state.failures = 0,
            // Otherwise one client could turn the engine off for everyone.
            Some(error) if error.may_be_caused_by_client() => {}
            Some(_) => {
                state.failures = state.failures.saturating_add(1);
                state.last_attempt = Some(now);
            }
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

    const SETTINGS: BreakerSettings = BreakerSettings {
        failures: 2,
        pause: MINUTE,
        max_in_flight: 2,
    };

    #[test]
    fn an_open_breaker_lets_one_trial_through_in_each_pause() {
        let breaker = Arc::<Breaker>::default();
        let start = Instant::now();
        let admit = |minutes| breaker.admit(SETTINGS, start + MINUTE * minutes);
        for _ in 0..2 {
            admit(0)
                .unwrap()
                .finish(Some(&EngineError::Reported), start);
        }
        assert!(matches!(admit(0), Err(EngineError::Paused)));
        let abandoned = admit(1).unwrap();
        assert!(matches!(admit(1), Err(EngineError::Paused)));
        drop(abandoned);
        admit(2).unwrap().finish(None, start + MINUTE * 2);
        let _both = [admit(2).unwrap(), admit(2).unwrap()];
        assert!(matches!(admit(2), Err(EngineError::Busy)));
    }

    #[test]
    fn a_pause_that_the_engine_asks_for_outlasts_a_late_success_but_not_five_minutes() {
        let breaker = Arc::<Breaker>::default();
        let start = Instant::now();
        let [limited, late] = [(); 2].map(|()| breaker.admit(SETTINGS, start).unwrap());
        limited.finish(Some(&EngineError::RateLimited(Some(Duration::MAX))), start);
        late.finish(None, start);
        assert!(matches!(
            breaker.admit(SETTINGS, start + MINUTE * 4),
            Err(EngineError::Paused)
        ));
        assert!(breaker.admit(SETTINGS, start + MINUTE * 5).is_ok());
    }
}
