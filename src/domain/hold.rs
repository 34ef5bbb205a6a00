//! A hold and the ways its state can change. Pure: the time is an argument, and the ledger makes
//! each change atomic.
//!
//! ```text
//! pending ──► verified ──► outcome_unknown ──► released
//!    └► in_review ┘
//! ```
//!
//! Any of the first three can also become `failed`, `cancelled` or `expired`. A hold is marked
//! `outcome_unknown` before a byte is sent and `released` only once the app has answered, so a
//! crash at any point leaves a state that is true.

mod notes;
mod state;
mod subject;

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::notes::Notes;
pub(crate) use self::state::State;
pub(crate) use self::subject::{Kind, Subject, anonymous_account};
use crate::domain::lockout::UserFlags;
use crate::domain::proof::Proof;
use crate::domain::token::freshness::Freshness;
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Hold {
    pub(crate) id: String,
    pub(crate) about: Subject,
    state: State,
    pub(crate) created: Time,
    pub(crate) expires: Time,
    /// When the state last changed.
    pub(crate) changed: Time,
    /// Those of the tier's methods that its owner can use, the best first.
    pub(crate) methods: Vec<AuthMethod>,
    pub(crate) passed: Vec<Passed>,
    /// An analyst has to approve it too, and then has this long.
    review_for: Option<Duration>,
    pub(crate) review: Option<Review>,
    /// Why it failed, was cancelled or went to review. For the operator.
    pub(crate) cause: Option<String>,
    /// The status of the app's answer.
    pub(crate) status: Option<u16>,
    /// The user's latest revocation when it was approved. Any later one revokes the approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) last_revocation: Option<Time>,
    #[serde(default)]
    pub(crate) notes: Notes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Passed {
    pub(crate) method: AuthMethod,
    pub(crate) amr: Vec<String>,
    pub(crate) time: Time,
    /// A vendor's own id for the check.
    pub(crate) reference: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Review {
    pub(crate) approved: bool,
    pub(crate) by: String,
    pub(crate) note: String,
    pub(crate) time: Time,
}

/// The right to send a hold's bytes. Only [`Hold::claim`] makes one, and sending uses it up.
#[must_use]
pub(crate) struct Permit(());

/// Shows that a permit has been used up.
pub(crate) struct Sent(());

impl Permit {
    pub(crate) fn spend(self) -> Sent {
        Sent(())
    }
}

impl Hold {
    /// A hold that waits for its owner, then for an analyst too if `review_for` is given. With
    /// nothing to `require` of the owner, it starts in review.
    pub(crate) fn new(
        id: String,
        about: Subject,
        now: Time,
        lifetime: Duration,
        review_for: Option<Duration>,
    ) -> Self {
        let mut hold = Self {
            id,
            about,
            state: State::Pending,
            created: now,
            expires: now + lifetime,
            changed: now,
            methods: Vec::new(),
            passed: Vec::new(),
            review_for,
            review: None,
            cause: None,
            status: None,
            last_revocation: None,
            notes: Notes::default(),
        };
        if let Some(time) = review_for
            && hold.about.require == 0
        {
            hold.state = State::InReview;
            hold.expires = now + time;
        }
        hold
    }

    pub(crate) fn state(&self, now: Time) -> State {
        if self.state.is_open() && now >= self.expires {
            State::Expired
        } else {
            self.state
        }
    }

    /// Moves to `to` from one of `from`. Otherwise the error is the current state.
    fn transition(&mut self, from: &[State], to: State, now: Time) -> Result<(), State> {
        let state = self.state(now);
        if !from.contains(&state) {
            return Err(state);
        }
        self.state = to;
        self.changed = now;
        Ok(())
    }

    /// Its owner has too few usable methods to pass it, and has to add one first.
    pub(crate) fn lacks_methods(&self) -> bool {
        self.methods.len() < self.about.require
    }

    /// Whether this method can still help.
    pub(crate) fn offers(&self, method: &AuthMethod) -> bool {
        self.methods.contains(method) && self.passed.iter().all(|passed| passed.method != *method)
    }

    pub(crate) fn pass(&mut self, proof: Proof, now: Time) -> Result<(), State> {
        let state = self.state(now);
        let passed = proof.redeem(&self.id, now).ok_or(state)?;
        if state != State::Pending || !self.offers(&passed.method) {
            return Err(state);
        }
        self.passed.push(passed);
        if !self.is_proven() {
            return Ok(());
        }
        match self.review_for {
            Some(time) => self.refer("the policy asks for a review", time, now),
            None => self.transition(&[State::Pending], State::Verified, now),
        }
    }

    /// The owner has passed all that the tier asks for.
    pub(crate) fn is_proven(&self) -> bool {
        self.passed.len() >= self.about.require.max(1)
    }

    /// Hands it to an analyst, who has `time` to decide.
    pub(crate) fn refer(&mut self, cause: &str, time: Duration, now: Time) -> Result<(), State> {
        self.transition(&[State::Pending, State::Verified], State::InReview, now)?;
        self.cause = Some(cause.to_owned());
        self.expires = self.expires.max(now + time);
        Ok(())
    }

    pub(crate) fn decide(&mut self, review: Review) -> Result<(), State> {
        let to = if review.approved {
            State::Verified
        } else {
            State::Failed
        };
        self.transition(&[State::InReview], to, review.time)?;
        self.review = Some(review);
        Ok(())
    }

    pub(crate) fn cancel(&mut self, cause: &str, now: Time) -> Result<(), State> {
        self.close(State::Cancelled, cause, now)
    }

    pub(crate) fn fail(&mut self, cause: &str, now: Time) -> Result<(), State> {
        self.close(State::Failed, cause, now)
    }

    fn close(&mut self, to: State, cause: &str, now: Time) -> Result<(), State> {
        self.transition(&[State::Pending, State::InReview, State::Verified], to, now)?;
        self.cause = Some(cause.to_owned());
        Ok(())
    }

    /// Succeeds once in a hold's life. Store the hold before using the permit.
    pub(crate) fn claim(&mut self, now: Time) -> Result<Permit, State> {
        self.transition(&[State::Verified], State::OutcomeUnknown, now)?;
        Ok(Permit(()))
    }

    /// The app has answered.
    pub(crate) fn delivered(&mut self, _: Sent, status: u16, now: Time) {
        self.state = State::Released;
        self.status = Some(status);
        self.changed = now;
    }

    /// Not one byte left the gateway, so it may be claimed again.
    pub(crate) fn unsent(&mut self, _: Permit, now: Time) {
        self.state = State::Verified;
        self.changed = now;
    }

    /// Marks an open hold from a restored backup `outcome_unknown`, even if it has expired by now:
    /// it may have been sent after the backup was made.
    pub(crate) fn mark_outcome_unknown(&mut self, cause: &str, now: Time) {
        if self.state.is_open() {
            self.state = State::OutcomeUnknown;
            self.changed = now;
            self.cause = Some(cause.to_owned());
        }
    }

    /// Stores its expiry, so that setting the clock back cannot reopen it.
    pub(crate) fn persist_expiry(&mut self, now: Time) {
        self.state = self.state(now);
    }

    /// The verification that its approval earns, once it has one. The id is the hold's decision id.
    pub(crate) fn verification(&self) -> Option<Freshness> {
        let review = self.review.as_ref().filter(|review| review.approved);
        let by_owner = self.passed.last().filter(|_| self.is_proven());
        let mut amr: Vec<_> = self
            .passed
            .iter()
            .flat_map(|passed| passed.amr.clone())
            .collect();
        if self.passed.len() > 1 {
            amr.push("mfa".to_owned());
        }
        if review.is_some() {
            amr.push("review".to_owned());
        }
        let mut seen = HashSet::new();
        amr.retain(|method| seen.insert(method.clone()));
        let time = match by_owner {
            Some(passed) => passed.time,
            None => review?.time,
        };
        Some(Freshness {
            verification: self.about.decision.clone(),
            time,
            tier: self
                .about
                .tier
                .clone()
                .unwrap_or_else(|| "review".to_owned()),
            signals: self.about.signals,
            amr,
            last_revocation: self.last_revocation,
        })
    }

    /// Whether its approval has been revoked.
    pub(crate) fn is_revoked(&self, flags: UserFlags) -> bool {
        self.verification()
            .is_some_and(|verification| verification.is_revoked(flags))
    }

    /// It waits for its owner or for an analyst.
    pub(crate) fn is_waiting(&self, now: Time) -> bool {
        matches!(self.state(now), State::Pending | State::InReview)
    }

    /// The gateway has released it by itself, and keeps the app's answer.
    pub(crate) fn has_answer(&self, now: Time) -> bool {
        self.notes.answer.is_some_and(|until| until > now)
    }

    /// The path of its page.
    pub(crate) fn path(&self) -> String {
        format!("{}/.stepgate/holds/{}", self.about.app_path, self.id)
    }
}

#[cfg(test)]
mod tests;
