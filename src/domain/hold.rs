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

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::notes::Notes;
use crate::domain::place::Place;
use crate::domain::proof::Proof;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{EngineVerdict, Reason};
use crate::domain::token::device::Device;
use crate::domain::token::freshness::Freshness;
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Pending,
    InReview,
    Verified,
    Released,
    OutcomeUnknown,
    Failed,
    Cancelled,
    Expired,
}

impl State {
    pub(crate) const ALL: [Self; 8] = [
        Self::Pending,
        Self::InReview,
        Self::Verified,
        Self::Released,
        Self::OutcomeUnknown,
        Self::Failed,
        Self::Cancelled,
        Self::Expired,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::InReview => "in_review",
            Self::Verified => "verified",
            Self::Released => "released",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Expired => "expired",
        }
    }

    /// It may yet be sent.
    pub(crate) fn is_open(self) -> bool {
        matches!(self, Self::Pending | Self::InReview | Self::Verified)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    /// A signed-in user's request.
    #[default]
    Request,
    /// A request from someone who only claims to be the user.
    Anonymous,
    /// The app's answer to a sign-in.
    SignIn,
    /// Nothing: it unlocks the account page.
    Account,
}

impl Kind {
    /// Whether its owner may go from such a hold to add a factor, and come back.
    pub(crate) fn allows_enrolment(self) -> bool {
        matches!(self, Self::Request | Self::SignIn)
    }
}

/// What a hold is about. None of it changes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Subject {
    pub(crate) kind: Kind,
    pub(crate) app: String,
    pub(crate) user: String,
    pub(crate) session: u64,
    pub(crate) device: Device,
    pub(crate) action: String,
    pub(crate) description: String,
    /// Each field as it was typed.
    pub(crate) fields: BTreeMap<String, String>,
    pub(crate) method: String,
    pub(crate) target: String,
    /// The public URL that it was sent to.
    pub(crate) origin: String,
    /// Where the browser goes afterwards: the page of an htmx fragment, or from the account page
    /// to the hold that waits.
    pub(crate) back: Option<String>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) place: Place,
    pub(crate) agent: Agent,
    pub(crate) decision: String,
    pub(crate) policy: String,
    pub(crate) score: i32,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) signals: u32,
    pub(crate) advice: Vec<EngineVerdict>,
    pub(crate) tier: Option<String>,
    /// The tier's methods, and how many different ones have to pass.
    pub(crate) verify: Vec<AuthMethod>,
    pub(crate) require: usize,
    /// For an anonymous hold: the device is one that the user has been trusted on.
    pub(crate) is_known_device: bool,
    /// A client is waiting, or will collect: its owner may approve it from any device.
    pub(crate) is_remote: bool,
    pub(crate) self_release: bool,
    /// The client script made the request and will release it, so the page must not.
    pub(crate) is_scripted: bool,
}

impl Subject {
    /// Whose allowance of open holds it counts against.
    pub(crate) fn quota(&self) -> String {
        format!("{}/{}", self.app, self.account())
    }

    /// Whose failures and allowances it counts against. Anyone can make an anonymous hold in a
    /// user's name, so those count against the device that made them.
    pub(crate) fn account(&self) -> String {
        match self.kind {
            Kind::Anonymous => format!("{}\u{1}{}", anonymous_account(&self.user), self.device),
            _ => self.user.clone(),
        }
    }
}

/// The name under which all that strangers do in a user's name is counted. No user can have it.
pub(crate) fn anonymous_account(user: &str) -> String {
    format!("\u{1}{user}")
}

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
        if let Some(time) = review_for.filter(|_| hold.about.require == 0) {
            (hold.state, hold.expires) = (State::InReview, now + time);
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

    /// Moves to `to` from one of `from`. Otherwise it says what the state is.
    fn change(&mut self, from: &[State], to: State, now: Time) -> Result<(), State> {
        let state = self.state(now);
        if !from.contains(&state) {
            return Err(state);
        }
        (self.state, self.changed) = (to, now);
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
        let passed = proof
            .redeem(&self.id, now)
            .filter(|passed| state == State::Pending && self.offers(&passed.method));
        self.passed.push(passed.ok_or(state)?);
        match self.review_for {
            _ if !self.is_proven() => Ok(()),
            Some(time) => self.refer("the policy asks for a review", time, now),
            None => self.change(&[State::Pending], State::Verified, now),
        }
    }

    /// The owner has passed all that the tier asks for.
    pub(crate) fn is_proven(&self) -> bool {
        self.passed.len() >= self.about.require.max(1)
    }

    /// Hands it to an analyst, who has `time` to decide.
    pub(crate) fn refer(&mut self, cause: &str, time: Duration, now: Time) -> Result<(), State> {
        self.change(&[State::Pending, State::Verified], State::InReview, now)?;
        (self.cause, self.expires) = (Some(cause.to_owned()), self.expires.max(now + time));
        Ok(())
    }

    pub(crate) fn decide(&mut self, review: Review) -> Result<(), State> {
        let to = if review.approved {
            State::Verified
        } else {
            State::Failed
        };
        self.change(&[State::InReview], to, review.time)?;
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
        self.change(&[State::Pending, State::InReview, State::Verified], to, now)?;
        self.cause = Some(cause.to_owned());
        Ok(())
    }

    /// Succeeds once in a hold's life. Store the hold before using the permit.
    pub(crate) fn claim(&mut self, now: Time) -> Result<Permit, State> {
        self.change(&[State::Verified], State::OutcomeUnknown, now)
            .map(|()| Permit(()))
    }

    /// The app has answered.
    pub(crate) fn delivered(&mut self, _: Sent, status: u16, now: Time) {
        (self.state, self.status, self.changed) = (State::Released, Some(status), now);
    }

    /// Not one byte left the gateway, so it may be claimed again.
    pub(crate) fn unsent(&mut self, _: Permit, now: Time) {
        (self.state, self.changed) = (State::Verified, now);
    }

    /// For a hold out of a backup, which may have been sent since, also if its time is up by now.
    pub(crate) fn doubt(&mut self, cause: &str, now: Time) {
        if self.state.is_open() {
            (self.state, self.changed, self.cause) =
                (State::OutcomeUnknown, now, Some(cause.to_owned()));
        }
    }

    /// Makes the passing of its deadline permanent, so that no clock set back can undo it.
    pub(crate) fn lapse(&mut self, now: Time) {
        self.state = self.state(now);
    }

    /// What its approval amounts to, once it has one. The id is the hold's decision id.
    pub(crate) fn verification(&self) -> Option<Freshness> {
        let review = self.review.as_ref().filter(|review| review.approved);
        let by_owner = self.passed.last().filter(|_| self.is_proven());
        let mut amr: Vec<_> = self
            .passed
            .iter()
            .flat_map(|passed| passed.amr.clone())
            .collect();
        amr.extend((self.passed.len() > 1).then(|| "mfa".to_owned()));
        amr.extend(review.map(|_| "review".to_owned()));
        let mut seen = std::collections::HashSet::new();
        amr.retain(|method| seen.insert(method.clone()));
        Some(Freshness {
            verification: self.about.decision.clone(),
            time: by_owner
                .map(|passed| passed.time)
                .or(review.map(|review| review.time))?,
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
    pub(crate) fn is_revoked(&self, flags: super::lockout::UserFlags) -> bool {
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
        format!("/.stepgate/holds/{}", self.id)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn hold(require: usize, review: bool) -> Hold {
        let about = Subject {
            require,
            ..Subject::default()
        };
        let mut hold = Hold::new(
            "h".into(),
            about,
            Time(0),
            Duration::from_secs(8),
            review.then_some(Duration::from_secs(9)),
        );
        hold.methods = vec![AuthMethod::Totp, AuthMethod::Email];
        hold
    }

    #[test]
    fn a_proof_serves_its_own_hold_and_one_method_only() {
        let mut hold = hold(2, false);
        assert_eq!(
            hold.pass(Proof::assumed("other", "totp"), Time(1)),
            Err(State::Pending)
        );
        hold.pass(Proof::assumed("h", "totp"), Time(1)).unwrap();
        assert_eq!(
            hold.pass(Proof::assumed("h", "totp"), Time(1)),
            Err(State::Pending)
        );
        assert!(hold.claim(Time(1)).is_err());
        hold.pass(Proof::assumed("h", "email"), Time(1)).unwrap();
        assert_eq!(hold.state(Time(1)), State::Verified);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_order_of_events_sends_twice_late_or_unapproved(
            review in any::<bool>(),
            events in prop::collection::vec((0..8u8, 0..900i64), 0..24),
        ) {
            let (mut hold, mut now, mut sent) = (hold(1, review), Time(0), 0);
            let (mut proven, mut approved, mut closed) = (false, false, false);
            for (event, gap) in events {
                now = Time(now.0 + gap);
                let verdict = |approved| Review { approved, by: "a".into(), note: String::new(), time: now };
                match event {
                    0 | 1 => proven |= hold.pass(Proof::assumed("h", "totp"), now).is_ok(),
                    2 => approved |= hold.decide(verdict(true)).is_ok(),
                    3 => closed |= hold.decide(verdict(false)).is_ok() || (gap < 200 && hold.cancel("", now).is_ok()),
                    _ => if let Ok(permit) = hold.claim(now) {
                        prop_assert!(proven && (approved || !review) && !closed && now < hold.expires);
                        sent += usize::from(event != 4);
                        match event {
                            4 => hold.unsent(permit, now),
                            5 => hold.delivered(permit.spend(), 200, now),
                            _ => {}
                        }
                    },
                }
            }
            prop_assert!(sent <= 1);
        }
    }
}
