//! A hold that is about to be stored, and the limits that it has to keep.

use crate::domain::hold::{Hold, Kind, Notes, State, Subject};
use crate::policy::step_up::HoldSettings;
use crate::service::HoldError;
use crate::service::verify::Verifier;
use crate::store::Tx;
use crate::store::ledger::holds::{Message, Usage};
use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::limits::share;

pub(crate) struct Draft {
    pub(crate) about: Subject,
    /// The same for the same request.
    pub(crate) fingerprint: [u8; 16],
    pub(crate) message: Message,
    pub(crate) is_review: bool,
    pub(crate) notes: Notes,
}

impl Draft {
    pub(super) fn store(
        self,
        tx: &mut Tx<'_>,
        verifier: &Verifier,
        max_held_bytes: usize,
    ) -> Result<Hold, HoldError> {
        if let Some(wait) = verifier.lockout(tx, &self.about)? {
            return Err(HoldError::Locked(wait));
        }
        let quota = self.about.quota();
        let same_requests = tx.holds_of_request(&quota, &self.fingerprint)?;
        if let Some(mut existing) = same_requests
            .into_iter()
            .find(|hold| self.can_share(hold, tx.now))
        {
            verifier.offer(tx, &mut existing)?;
            return Ok(existing);
        }

        let rules = verifier.app.step_up.hold;
        // Anyone can make an anonymous hold, from any number of devices.
        let room = if self.about.kind == Kind::Anonymous {
            max_held_bytes / 2
        } else {
            max_held_bytes
        };
        check_room(&tx.usage(&quota)?, self.message.size(), rules, room)?;

        let review_for = self.is_review.then_some(rules.review_expires);
        let mut hold = Hold::new(
            crypto::random_id(),
            self.about,
            tx.now,
            rules.expires,
            review_for,
        );
        hold.notes = self.notes;
        verifier.offer(tx, &mut hold)?;
        if hold.lacks_methods() {
            // Someone who can add a method keeps the hold, and comes back to it.
            let can_enrol = hold.about.kind.allows_enrolment()
                && verifier.account_subject(tx, &hold.about)?.is_some();
            if !can_enrol {
                return Err(HoldError::NoFactor);
            }
        }
        tx.add_hold(&hold, &quota, &self.fingerprint, &self.message)?;
        Ok(hold)
    }

    /// Whether an open hold of the same request is this client's, and still waits for it.
    fn can_share(&self, hold: &Hold, now: Time) -> bool {
        let new = &self.about;
        let old = &hold.about;
        let is_reusable =
            hold.state(now) != State::Verified || new.is_remote || new.kind == Kind::Account;
        let is_same_session = old.session == new.session;
        // A stolen session cookie must not lead to the hold that its owner is about to verify.
        let is_same_device = is_same_session && old.device == new.device;
        // Identity by header has no session, and the device's id stands in for it.
        let session_is_device_id = old.session == old.device.0;
        // A client that keeps no cookie of ours, or a double click before the first is set.
        let is_same_cookieless_client = self.notes.first_visit
            && hold.notes.first_visit
            && new.kind == Kind::Request
            && (is_same_session || session_is_device_id)
            && old.address == new.address
            && old.agent == new.agent;
        is_reusable && (is_same_device || is_same_cookieless_client)
    }
}

fn check_room(
    usage: &Usage,
    size: usize,
    rules: HoldSettings,
    room: usize,
) -> Result<(), HoldError> {
    if usage.holds >= rules.max_per_user {
        return Err(HoldError::TooManyHolds(rules.max_per_user));
    }
    if usage.bytes + size > rules.max_bytes_per_user {
        return Err(HoldError::TooManyHeldBytes(rules.max_bytes_per_user));
    }
    if usage.bytes_in_all + size > share(room, size) {
        return Err(HoldError::NoRoom);
    }
    Ok(())
}
