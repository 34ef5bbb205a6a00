//! Codes that are handed out once and spent once: recovery codes and invitations.

use std::time::Duration;

use super::factors::Factors;
use super::{Attempted, Blocked, Miss, Proof, Verifier, tidy};
use crate::store::Tx;
use crate::util::crypto;

const RECOVERY_CODES: usize = 10;
/// Thirty-two characters, less those that are easily taken for one another.
const ALPHABET: &[u8; 32] = b"abcdefghjkmnpqrstuvwxyz234567890";

/// Sixteen characters, which is 80 bits, in groups of four.
fn generate() -> String {
    let letters = crypto::random::<16>().map(|byte| ALPHABET.get(usize::from(byte % 32)).copied().unwrap_or(b'a'));
    letters.chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join("-")
}

fn hash(tx: &Tx<'_>, code: &str) -> [u8; 16] {
    tx.vault.tag("code", &[tidy(code).replace('o', "0").as_bytes()])
}

impl Factors {
    /// Replaces the recovery codes. This is the only time that they are known.
    pub(crate) fn new_recovery_codes(&mut self, tx: &Tx<'_>) -> Vec<String> {
        let codes: Vec<_> = (0..RECOVERY_CODES).map(|_| generate()).collect();
        self.recovery = codes.iter().map(|code| hash(tx, code)).collect();
        codes
    }

    pub(crate) fn new_invitation(&mut self, tx: &Tx<'_>, lifetime: Duration) -> String {
        let code = generate();
        self.invitation = Some((hash(tx, &code), tx.now + lifetime));
        code
    }
}

impl Verifier {
    pub(crate) fn check_recovery(&self, tx: &mut Tx<'_>, id: &str, code: &str) -> Result<Attempted, Blocked> {
        self.attempt(tx, id, "recovery", |tx, hold, factors| {
            let given = hash(tx, code);
            factors
                .recovery
                .remove(factors.recovery.iter().position(|known| crypto::same(known, &given)).ok_or(Miss::WrongCode)?);
            Ok(Proof::new(hold, "recovery", &["otp"]))
        })
    }

    pub(crate) fn check_invitation(&self, tx: &mut Tx<'_>, id: &str, code: &str) -> Result<Attempted, Blocked> {
        self.attempt(tx, id, "invitation", |tx, hold, factors| {
            factors
                .invitation
                .take()
                .filter(|(known, _)| crypto::same(known, &hash(tx, code)))
                .ok_or(Miss::WrongCode)?;
            Ok(Proof::new(hold, "invitation", &["otp"]))
        })
    }

    /// There is nothing to check: the method is offered only where the policy lets a session do.
    pub(crate) fn check_password(&self, tx: &mut Tx<'_>, id: &str) -> Result<Attempted, Blocked> {
        self.attempt(tx, id, "password", |_, hold, _| Ok(Proof::new(hold, "password", &["pwd"])))
    }
}
