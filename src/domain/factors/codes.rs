//! Codes that are handed out once and spent once: recovery codes and invitations.

use super::{Factors, normalise};
use crate::domain::hold::Hold;
use crate::domain::proof::{Miss, Proof};
use crate::domain::token::vault::Vault;
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;
use crate::util::crypto;

const RECOVERY_CODES: usize = 10;
/// Thirty-two characters, less those that are easily taken for one another.
const ALPHABET: &[u8; 32] = b"abcdefghjkmnpqrstuvwxyz234567890";

/// Sixteen characters, which is 80 bits, in groups of four.
fn generate() -> String {
    let letters = crypto::random::<16>().map(|byte| {
        ALPHABET
            .get(usize::from(byte % 32))
            .copied()
            .unwrap_or(b'a')
    });
    letters
        .chunks(4)
        .map(String::from_utf8_lossy)
        .collect::<Vec<_>>()
        .join("-")
}

fn hash(vault: &Vault, code: &str) -> [u8; 16] {
    vault.tag("code", &[normalise(code).replace('o', "0").as_bytes()])
}

impl Factors {
    /// Replaces the recovery codes. This is the only time that they are known.
    pub(crate) fn new_recovery_codes(&mut self, vault: &Vault) -> Vec<String> {
        let codes: Vec<_> = (0..RECOVERY_CODES).map(|_| generate()).collect();
        self.recovery = codes.iter().map(|code| hash(vault, code)).collect();
        codes
    }

    pub(crate) fn new_invitation(&mut self, vault: &Vault, expires: Time) -> String {
        let code = generate();
        self.invitation = Some((hash(vault, &code), expires));
        code
    }
}

pub(crate) fn check_recovery(
    vault: &Vault,
    hold: &Hold,
    factors: &mut Factors,
    code: &str,
) -> Result<Proof, Miss> {
    let given = hash(vault, code);
    let index = factors
        .recovery
        .iter()
        .position(|known| crypto::same(known, &given));
    factors.recovery.remove(index.ok_or(Miss::WrongCode)?);
    Ok(Proof::new(hold, AuthMethod::Recovery, &["otp"]))
}

pub(crate) fn check_invitation(
    vault: &Vault,
    hold: &Hold,
    factors: &mut Factors,
    code: &str,
) -> Result<Proof, Miss> {
    let (known, _) = factors.invitation.take().ok_or(Miss::WrongCode)?;
    if !crypto::same(&known, &hash(vault, code)) {
        return Err(Miss::WrongCode);
    }
    Ok(Proof::new(hold, AuthMethod::Invitation, &["otp"]))
}

/// There is nothing to check: the method is offered only where the policy lets a session do.
pub(crate) fn check_password(hold: &Hold) -> Proof {
    Proof::new(hold, AuthMethod::Password, &["pwd"])
}
