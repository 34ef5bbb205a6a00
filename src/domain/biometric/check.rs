//! Our own record of one check, and what its hold shows of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::decide::{Decision, decide};
use super::evidence::Finding;
use super::evidence::Match;
use super::rules::Rules;
use crate::domain::hold::Hold;
use crate::domain::proof::Proof;
use crate::policy::biometric::overrides::LivenessMethod;
use crate::policy::methods::AuthMethod;
use crate::util::clock::{MINUTE, Time};
use crate::util::crypto;

/// How long a phrase or a flash challenge may take to answer.
const CHALLENGE_LIFETIME: Duration = Duration::from_secs(300);
const MAX_SEEN_WEBHOOKS: usize = 32;
pub(crate) const FIRST_POLL: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    pub(crate) id: String,
    pub(crate) app: String,
    pub(crate) user: String,
    pub(crate) provider: String,
    /// For an enrolment, the hold that unlocked the account page.
    pub(crate) hold: String,
    pub(crate) is_enrolment: bool,
    pub(crate) stage: CheckStage,
    pub(crate) created: Time,
    /// The rules as they were at its start, and the method that it asks for.
    pub(crate) rules: Rules,
    pub(crate) method: LivenessMethod,
    /// What the person is compared with.
    pub(crate) reference: Option<String>,
    pub(crate) email: Option<String>,
    /// Authenticates the callbacks of a vendor that signs nothing.
    pub(crate) secret: String,
    /// The vendor's id for it.
    pub(crate) session: Option<String>,
    pub(crate) launch: Option<Launch>,
    /// What an authentic callback said, and of which session.
    #[serde(rename = "told")]
    pub(crate) callback: Option<(String, Finding)>,
    /// Hashes of the latest webhooks.
    #[serde(rename = "heard")]
    pub(crate) seen_webhooks: Vec<u64>,
    /// When to poll the vendor next.
    pub(crate) due: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CheckStage {
    Open,
    /// Its one capture is on the way to the vendor.
    Relayed,
    /// It passed or went to review, and a later analysis can still count against it.
    Watched,
    Closed,
}

/// What the client needs in order to go on.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Launch {
    Url(String),
    Phrase(String),
    Challenge(Value),
}

impl Check {
    /// Nothing unless the finding passes.
    pub(crate) fn prove(&self, hold: &Hold, finding: &Finding) -> Option<Proof> {
        if !self.is_passed_by(finding) {
            return None;
        }
        let is_matched = self.reference.is_some() && finding.evidence.face != Match::NotAsked;
        let mut amr = vec![if is_matched { "face" } else { "user" }];
        if finding.has_code {
            amr.push("otp");
        }
        let reference = finding
            .verification
            .clone()
            .or_else(|| self.session.clone());
        Some(
            Proof::new(hold, AuthMethod::Provider(self.provider.clone()), &amr)
                .with_reference(reference),
        )
    }

    /// Whether its launch is still good.
    pub(crate) fn is_waiting(&self, now: Time) -> bool {
        let is_hosted = matches!(self.launch, Some(Launch::Url(_)));
        self.stage == CheckStage::Open
            && self.launch.is_some()
            && (is_hosted || now < self.created + CHALLENGE_LIFETIME)
    }

    pub(crate) fn is_passed_by(&self, finding: &Finding) -> bool {
        decide(&finding.evidence, &self.rules, 0) == Decision::Pass
    }

    /// The older it is, the less often it is polled.
    pub(crate) fn next_poll(&self, now: Time) -> Time {
        now + (now.since(self.created) / 4).clamp(FIRST_POLL, MINUTE)
    }

    /// Whether a webhook, or the person's return, could tell of something new.
    pub(crate) fn is_new_notification(&self, body: &[u8]) -> bool {
        self.stage != CheckStage::Closed
            && !self.seen_webhooks.contains(&crypto::stable_hash(&[body]))
    }

    pub(crate) fn remember_notification(&mut self, body: &[u8]) {
        self.seen_webhooks.truncate(MAX_SEEN_WEBHOOKS - 1);
        self.seen_webhooks.insert(0, crypto::stable_hash(&[body]));
    }

    /// Brings the next poll forward to `time`.
    pub(crate) fn poll_by(&mut self, time: Time) {
        if self.session.is_some() && self.stage != CheckStage::Closed {
            self.due = Some(self.due.map_or(time, |due| due.min(time)));
        }
    }
}

/// A hold's latest check, as far as its owner may know of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) id: String,
    pub(crate) provider: String,
    pub(crate) status: Status,
    pub(crate) launch: Option<Launch>,
    /// The code of what to tell the person, and how many of their checks in a row have not passed.
    pub(crate) guidance: Option<String>,
    pub(crate) misses: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Open,
    Passed,
    Retry,
    Review,
    Failed,
}

impl Progress {
    pub(crate) fn new(check: &Check, status: Status) -> Self {
        let launch = if status == Status::Open {
            check.launch.clone()
        } else {
            None
        };
        Self {
            id: check.id.clone(),
            provider: check.provider.clone(),
            status,
            launch,
            guidance: None,
            misses: 0,
        }
    }

    pub(crate) fn of(hold: &Hold) -> Option<Self> {
        hold.notes.check.clone()
    }

    pub(crate) fn attach_to(&self, hold: &mut Hold) {
        hold.notes.check = Some(self.clone());
    }
}
