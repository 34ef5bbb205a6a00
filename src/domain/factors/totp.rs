//! Codes from an authenticator app (RFC 6238): six digits, thirty seconds, SHA-1.

use serde::{Deserialize, Serialize};
use totp_rs::{Builder, Secret};

use super::{Factors, normalise};
use crate::domain::hold::Hold;
use crate::domain::proof::{Miss, Proof};
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;
use crate::util::crypto;

/// Steps either way within which a refused code is put down to a wrong clock, in the log.
const SUSPECT_SKEW: u16 = 10;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Totp {
    secret: Vec<u8>,
    /// The latest step whose code has been used.
    last_step: u64,
}

impl Totp {
    pub(crate) fn generate() -> Self {
        Self {
            secret: crypto::random::<20>().to_vec(),
            last_step: 0,
        }
    }

    /// Reads a secret in base32, however it is spaced, cased or padded.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let digits: String = text
            .chars()
            .filter(|c| !c.is_whitespace() && !matches!(c, '-' | '='))
            .collect();
        let secret = Secret::try_from_base32(digits.to_ascii_uppercase())
            .ok()
            .map(|secret| secret.as_bytes().to_vec());
        let secret = secret.filter(|secret| (10..=128).contains(&secret.len()));
        secret
            .map(|secret| Self {
                secret,
                last_step: 0,
            })
            .ok_or("expected a secret of 16 or more base32 characters")
    }

    /// Takes the place of `old`. Setting the same secret again must not make used codes good.
    pub(crate) fn succeed(self, old: Option<Self>) -> Self {
        old.filter(|old| crypto::same(&old.secret, &self.secret))
            .unwrap_or(self)
    }

    /// Counts every code that could have been accepted by now as used.
    pub(crate) fn spend_present(&mut self, now: Time) {
        self.last_step = self.last_step.max(now.seconds().unsigned_abs() / 30 + 1);
    }

    pub(crate) fn base32(&self) -> String {
        Secret::new(self.secret.clone().into()).to_base32()
    }

    /// What a QR code for an authenticator app holds.
    pub(crate) fn url(&self, issuer: &str, user: &str) -> String {
        let (issuer, user) = (
            crate::util::http_client::segment(issuer),
            crate::util::http_client::segment(user),
        );
        format!(
            "otpauth://totp/{issuer}:{user}?secret={}&issuer={issuer}",
            self.base32()
        )
    }

    pub(crate) fn code(&self, now: Time) -> String {
        self.generator(0)
            .generate(now.seconds().unsigned_abs())
            .to_string()
    }

    fn generator(&self, skew: u16) -> totp_rs::Totp {
        // Many enrolled secrets have 80 bits, which the strict builder refuses.
        Builder::new()
            .with_secret(Secret::new(self.secret.clone().into()))
            .with_skew(skew)
            .build_noncompliant()
    }

    /// Accepts a code of this step or the next or last, unless that step or a later one was used.
    pub(crate) fn spend(&mut self, code: &str, now: Time) -> Result<(), Miss> {
        let (code, seconds) = (normalise(code), now.seconds().unsigned_abs());
        match self.generator(1).check(&code, seconds) {
            Some(step) if step <= self.last_step => Err(Miss::UsedCode),
            Some(step) => {
                self.last_step = step;
                Ok(())
            }
            None => {
                if let Some(step) = self.generator(SUSPECT_SKEW).check(&code, seconds) {
                    let steps = step.cast_signed() - now.seconds() / 30;
                    tracing::warn!(
                        steps,
                        "refused a TOTP code from another time; probable clock skew"
                    );
                }
                Err(Miss::WrongCode)
            }
        }
    }
}

pub(crate) fn check(
    hold: &Hold,
    factors: &mut Factors,
    code: &str,
    now: Time,
) -> Result<Proof, Miss> {
    factors
        .totp
        .as_mut()
        .ok_or(Miss::WrongCode)?
        .spend(code, now)?;
    Ok(Proof::new(hold, AuthMethod::Totp, &["otp"]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The secret of RFC 6238, appendix B.
    fn totp() -> Totp {
        Totp::parse("gezd gnbv gy3t qojq gezd gnbv gy3t qojq").unwrap()
    }

    #[test]
    fn a_code_is_good_once_and_for_one_step_either_way() {
        let at = |seconds: i64| Time(seconds * 1000);
        assert_eq!(totp().code(at(1_111_111_109)), "081804");
        for (offset, result) in [
            (-30, Ok(())),
            (30, Ok(())),
            (-90, Err(Miss::WrongCode)),
            (90, Err(Miss::WrongCode)),
        ] {
            assert_eq!(totp().spend("081 804", at(1_111_111_109 + offset)), result);
        }
        let mut used = totp();
        used.spend("081804", at(1_111_111_109)).unwrap();
        assert_eq!(
            totp()
                .succeed(Some(used))
                .spend("081804", at(1_111_111_109)),
            Err(Miss::UsedCode)
        );
    }
}
