//! Six-digit codes by mail, each for one hold.

use std::time::Duration;

use super::{Attempted, Blocked, Miss, Proof, Verifier, tidy};
use crate::domain::hold::{self, Hold, Kind};
use crate::store::{StoreError, Tx};
use crate::util::clock::{HOUR, Time};
use crate::util::crypto;

const NOTE: &str = "email";
const LIFETIME: Duration = Duration::from_secs(300);
/// Codes that are good at once for one hold. Each makes a guess likelier to hit.
const PER_HOLD: usize = 3;
const PER_USER: usize = 20;
/// Mails an hour that people who have shown nothing can cause for one name.
const FROM_STRANGERS: usize = 3;

/// Keyed hashes, and when each lapses.
type Codes = Vec<([u8; 16], Time)>;

pub(crate) struct Issued {
    pub(crate) code: String,
    /// Missing for an anonymous hold whose name has no address.
    pub(crate) to: Option<String>,
}

pub(crate) fn was_sent(hold: &Hold) -> bool {
    hold.note::<Codes>(NOTE).is_some_and(|codes| !codes.is_empty())
}

fn hash(tx: &Tx<'_>, hold: &Hold, code: &str) -> [u8; 16] {
    tx.vault.tag("mailed code", &[hold.id.as_bytes(), tidy(code).as_bytes()])
}

/// Whose allowance of mail a hold uses, and how large that is.
fn allowance(hold: &Hold) -> (String, usize) {
    match hold.about.kind {
        Kind::Anonymous if !hold.about.is_known_device => (hold::strangers(&hold.about.user), FROM_STRANGERS),
        _ => (hold.about.account(), PER_USER),
    }
}

impl Verifier {
    /// Makes one more code. Earlier ones stay good, since mail can be late, and no count is reset.
    pub(crate) fn issue_email(&self, tx: &mut Tx<'_>, id: &str) -> Result<Issued, Blocked> {
        let ((mut hold, factors), now) = (self.begin(tx, id, "email")?, tx.now);
        let mut codes: Codes = hold.note(NOTE).unwrap_or_default();
        codes.retain(|(_, lapses)| *lapses > now);
        if let Some((_, lapses)) = codes.first().filter(|_| codes.len() >= PER_HOLD) {
            return Err(Blocked::TooOften(lapses.since(now)));
        }
        let (account, max) = allowance(&hold);
        tx.change_standing(&hold.about.app, &account, |standing| standing.take(NOTE, max, HOUR, now))?
            .map_err(Blocked::TooOften)?;
        let code = format!("{:06}", u64::from_be_bytes(crypto::random()) % 1_000_000);
        codes.push((hash(tx, &hold, &code), now + LIFETIME));
        hold.set_note(NOTE, &codes);
        tx.save_hold(&hold)?;
        Ok(Issued { code, to: factors.email })
    }

    /// Takes back a code that the mail server did not accept, so that it costs nothing.
    pub(crate) fn withdraw_email(&self, tx: &mut Tx<'_>, id: &str, code: &str) -> Result<(), StoreError> {
        let Some(mut hold) = tx.hold(id)? else { return Ok(()) };
        let (mut codes, unsent): (Codes, _) = (hold.note(NOTE).unwrap_or_default(), hash(tx, &hold, code));
        codes.retain(|(known, _)| *known != unsent);
        hold.set_note(NOTE, &codes);
        tx.change_standing(&hold.about.app, &allowance(&hold).0, |standing| standing.give_back(NOTE))?;
        tx.save_hold(&hold)
    }

    pub(crate) fn check_email(&self, tx: &mut Tx<'_>, id: &str, code: &str) -> Result<Attempted, Blocked> {
        self.attempt(tx, id, "email", |tx, hold, factors| {
            let (codes, given): (Codes, _) = (hold.note(NOTE).unwrap_or_default(), hash(tx, hold, code));
            match codes.iter().rfind(|(known, _)| crypto::same(known, &given)).filter(|_| factors.email.is_some()) {
                Some((_, lapses)) if *lapses > tx.now => {
                    hold.notes.remove(NOTE);
                    Ok(Proof::new(hold, "email", &["otp"]))
                }
                Some(_) => Err(Miss::ExpiredCode),
                None => Err(Miss::WrongCode),
            }
        })
    }
}
