//! A user's failures, lockout and allowances, which outlive any one hold.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::policy::step_up::{Attempts, MAX_FRESH_FOR};
use crate::util::clock::{DAY, Time};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LockoutState {
    /// By method: how many in a row, and when the last was. Passing one method does not forgive
    /// guesses at another, or whoever has the weakest could guess at the strongest for ever.
    failures: BTreeMap<String, (u32, Time)>,
    /// By name: when each recent use of a rate-limited action expires.
    uses: BTreeMap<String, Vec<Time>>,
    #[serde(rename = "marks")]
    pub(crate) flags: UserFlags,
}

/// The part of the lockout state that every guarded request reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct UserFlags {
    pub(crate) locked_until: Time,
    /// The time of the latest revocation. Each raises it, whatever the clock says, so it also orders them.
    pub(crate) revoked_at: Time,
    pub(crate) confirmed_fraud: u32,
}

impl UserFlags {
    /// The time left of a lockout.
    pub(crate) fn lockout(&self, now: Time) -> Option<Duration> {
        (self.locked_until > now).then(|| self.locked_until.since(now))
    }

    /// After this time the flags have no effect, and need not be stored.
    pub(crate) fn matters_until(&self) -> Time {
        match self.confirmed_fraud {
            0 => self.locked_until.max(self.revoked_at + MAX_FRESH_FOR),
            _ => Time(i64::MAX),
        }
    }
}

impl LockoutState {
    /// Counts a failure, and gives the attempts that are left. At none, the lockout has begun.
    pub(crate) fn fail(&mut self, method: &str, attempts: Attempts, now: Time) -> u32 {
        self.failures.retain(|_, (_, last)| *last > now - DAY);
        let (count, last) = self.failures.entry(method.to_owned()).or_default();
        *count += 1;
        *last = now;
        let failures = self.failures.values().map(|(count, _)| count).sum();
        let left = attempts.max.saturating_sub(failures);
        if left == 0 {
            self.lock(attempts.lockout, now);
        }
        left
    }

    pub(crate) fn succeed(&mut self, method: &str) {
        self.failures.remove(method);
    }

    pub(crate) fn lock(&mut self, time: Duration, now: Time) {
        self.failures.clear();
        self.flags.locked_until = self.flags.locked_until.max(now + time);
    }

    pub(crate) fn unlock(&mut self) {
        *self = Self {
            flags: UserFlags {
                locked_until: Time::default(),
                ..self.flags
            },
            ..Self::default()
        };
    }

    /// Takes one of `max` uses in each `period`, or says how long to wait for the next.
    pub(crate) fn take(
        &mut self,
        name: &str,
        max: usize,
        period: Duration,
        now: Time,
    ) -> Result<(), Duration> {
        let uses = self.uses.entry(name.to_owned()).or_default();
        uses.retain(|expires| *expires > now);
        // A clock that has stepped back must not make anyone wait for more than a period.
        for expires in uses.iter_mut() {
            *expires = (*expires).min(now + period);
        }
        match uses.first() {
            Some(expires) if uses.len() >= max => Err(expires.since(now)),
            _ => {
                uses.push(now + period);
                Ok(())
            }
        }
    }

    pub(crate) fn used(&self, name: &str, now: Time) -> usize {
        self.uses.get(name).map_or(0, |uses| {
            uses.iter().filter(|expires| **expires > now).count()
        })
    }

    /// Refunds the latest use, for something that turned out not to happen.
    pub(crate) fn give_back(&mut self, name: &str) {
        if let Some(uses) = self.uses.get_mut(name) {
            uses.pop();
        }
    }

    pub(crate) fn clear(&mut self, name: &str) {
        self.uses.remove(name);
    }

    /// After this time it equals the default state, and need not be stored.
    pub(crate) fn matters_until(&self) -> Time {
        let failures = self.failures.values().map(|(_, last)| *last + DAY);
        failures
            .chain(self.uses.values().flatten().copied())
            .fold(self.flags.matters_until(), Time::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::clock::MINUTE;

    #[test]
    fn a_step_back_neither_renews_an_allowance_nor_withholds_it_for_more_than_a_period() {
        let (mut lockout_state, before) = (LockoutState::default(), Time(0) + DAY);
        assert_eq!(lockout_state.take("mail", 1, MINUTE, before), Ok(()));
        assert_eq!(lockout_state.take("mail", 1, MINUTE, Time(0)), Err(MINUTE));
        assert_eq!(
            lockout_state.take("mail", 1, MINUTE, Time(0) + MINUTE),
            Ok(())
        );
    }

    #[test]
    fn passing_one_method_does_not_forgive_guesses_at_another() {
        let (attempts, now) = (
            Attempts {
                max: 3,
                lockout: MINUTE,
            },
            Time(0),
        );
        let mut lockout_state = LockoutState::default();
        assert_eq!(lockout_state.fail("totp", attempts, now), 2);
        lockout_state.succeed("totp");
        assert_eq!(lockout_state.fail("totp", attempts, now), 2);
        lockout_state.succeed("email");
        assert_eq!(lockout_state.fail("totp", attempts, now), 1);
        assert_eq!(lockout_state.fail("email", attempts, now), 0);
        assert_eq!(lockout_state.flags.lockout(now), Some(MINUTE));
        assert_eq!(lockout_state.flags.lockout(now + MINUTE), None);
    }
}
