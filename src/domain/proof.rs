//! What comes of checking a step-up method: a proof, or the reason why there is none.

use super::hold::{Hold, Passed};
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;

/// Shows that one method passed for one hold. Only the checks in `domain` can make one.
#[must_use]
pub(crate) struct Proof {
    hold: String,
    method: AuthMethod,
    amr: Vec<String>,
    reference: Option<String>,
}

impl Proof {
    pub(super) fn new(hold: &Hold, method: AuthMethod, amr: &[&str]) -> Self {
        let amr = amr.iter().map(|&value| value.to_owned()).collect();
        Self {
            hold: hold.id.clone(),
            method,
            amr,
            reference: None,
        }
    }

    /// Adds a vendor's own id for the check.
    pub(super) fn with_reference(self, reference: Option<String>) -> Self {
        Self { reference, ..self }
    }

    pub(crate) fn method(&self) -> &AuthMethod {
        &self.method
    }

    /// Nothing if it is for another hold.
    pub(super) fn redeem(self, hold: &str, time: Time) -> Option<Passed> {
        let Self {
            method,
            amr,
            reference,
            ..
        } = self;
        (self.hold == hold).then_some(Passed {
            method,
            amr,
            time,
            reference,
        })
    }

    #[cfg(test)]
    pub(crate) fn assumed(hold: &str, method: &str) -> Self {
        Self {
            hold: hold.to_owned(),
            method: AuthMethod::named(method),
            amr: Vec::new(),
            reference: None,
        }
    }
}

/// Why a check did not pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Miss {
    #[error("that code is not right")]
    WrongCode,
    #[error("that code has been used; wait for the next one")]
    UsedCode,
    #[error("that code has expired; ask for another")]
    ExpiredCode,
    #[error("the passkey was not accepted")]
    Passkey,
    #[error("the account has as many passkeys as it can")]
    TooManyPasskeys,
    #[error("the sign-in at the identity provider was not completed")]
    Declined,
    #[error("the identity provider's token is not valid for this request")]
    BadToken,
    #[error("the identity provider did not show a new authentication (`auth_time`)")]
    NotFresh,
    #[error("the authentication was not of the required level (`acr`)")]
    TooWeak,
    #[error("another user signed in at the identity provider")]
    OtherPerson,
}

impl Miss {
    pub(crate) fn code(self) -> &'static str {
        match self {
            Self::WrongCode => "wrong-code",
            Self::UsedCode => "used-code",
            Self::ExpiredCode => "expired-code",
            Self::Passkey => "passkey-refused",
            Self::TooManyPasskeys => "too-many-passkeys",
            Self::Declined => "sso-declined",
            Self::BadToken => "sso-invalid",
            Self::NotFresh => "sso-not-fresh",
            Self::TooWeak => "sso-too-weak",
            Self::OtherPerson => "sso-other-person",
        }
    }

    /// Whether it could have been a guess, and so uses up an attempt.
    pub(crate) fn counts(self) -> bool {
        matches!(self, Self::WrongCode | Self::Passkey | Self::OtherPerson)
    }
}
