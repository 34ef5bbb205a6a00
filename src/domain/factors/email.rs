//! Six-digit codes by mail, each for one hold.

use std::time::Duration;

use super::{Factors, normalise};
use crate::domain::hold::Hold;
use crate::domain::proof::{Miss, Proof};
use crate::domain::token::vault::Vault;
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;
use crate::util::crypto;

const LIFETIME: Duration = Duration::from_secs(300);
/// Codes that are good at once for one hold. Each makes a guess likelier to hit.
const PER_HOLD: usize = 3;

/// A code's keyed hash, and when it expires.
pub(crate) type MailedCode = ([u8; 16], Time);

/// Adds a code to the hold, or says how long to wait before another.
pub(crate) fn issue(vault: &Vault, hold: &mut Hold, now: Time) -> Result<String, Duration> {
    hold.notes.email.retain(|(_, expires)| *expires > now);
    if hold.notes.email.len() >= PER_HOLD
        && let Some((_, expires)) = hold.notes.email.first()
    {
        return Err(expires.since(now));
    }
    let code = format!("{:06}", u64::from_be_bytes(crypto::random()) % 1_000_000);
    let hash = hash(vault, hold, &code);
    hold.notes.email.push((hash, now + LIFETIME));
    Ok(code)
}

pub(crate) fn withdraw(vault: &Vault, hold: &mut Hold, code: &str) {
    let unsent = hash(vault, hold, code);
    hold.notes.email.retain(|(known, _)| *known != unsent);
}

pub(crate) fn check(
    vault: &Vault,
    hold: &mut Hold,
    factors: &Factors,
    code: &str,
    now: Time,
) -> Result<Proof, Miss> {
    if factors.email.is_none() {
        return Err(Miss::WrongCode);
    }
    let given = hash(vault, hold, code);
    let (_, expires) = hold
        .notes
        .email
        .iter()
        .rfind(|(known, _)| crypto::same(known, &given))
        .ok_or(Miss::WrongCode)?;
    if *expires <= now {
        return Err(Miss::ExpiredCode);
    }
    hold.notes.email.clear();
    Ok(Proof::new(hold, AuthMethod::Email, &["otp"]))
}

fn hash(vault: &Vault, hold: &Hold, code: &str) -> [u8; 16] {
    vault.tag(
        "mailed code",
        &[hold.id.as_bytes(), normalise(code).as_bytes()],
    )
}
