//! The first step of the methods that take two: what is kept in the hold until the person answers.

use serde_json::Value;

use super::Verifier;
use crate::domain::factors::oidc::Flow;
use crate::domain::factors::{email, passkey};
use crate::domain::hold::{self, Hold, Kind};
use crate::policy::methods::AuthMethod;
use crate::service::HoldError;
use crate::store::{StoreError, Tx};
use crate::util::clock::HOUR;

/// The name under which a user's mailed codes are counted.
const MAILS: &str = "email";
const MAILS_AN_HOUR: usize = 20;
/// Mails an hour that unauthenticated callers can cause for one name.
const ANONYMOUS_MAILS_AN_HOUR: usize = 3;

pub(crate) struct Issued {
    pub(crate) code: String,
    /// Missing for an anonymous hold whose name has no address.
    pub(crate) to: Option<String>,
}

impl Verifier {
    /// Makes one more code. Earlier ones stay good, since mail can be late, and no count is reset.
    pub(crate) fn issue_email(&self, tx: &mut Tx<'_>, id: &str) -> Result<Issued, HoldError> {
        let (mut hold, factors) = self.begin(tx, id, &AuthMethod::Email)?;
        let now = tx.now;
        let code = email::issue(tx.vault, &mut hold, now).map_err(HoldError::TooOften)?;
        let (account, max) = mail_allowance(&hold);
        let allowed = tx.change_lockout_state(&hold.about.app, &account, |state| {
            state.take(MAILS, max, HOUR, now)
        })?;
        allowed.map_err(HoldError::TooOften)?;
        tx.save_hold(&hold)?;
        Ok(Issued {
            code,
            to: factors.email,
        })
    }

    /// Takes back a code that the mail server did not accept, so that it costs nothing.
    pub(crate) fn withdraw_email(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        code: &str,
    ) -> Result<(), StoreError> {
        let Some(mut hold) = tx.hold(id)? else {
            return Ok(());
        };
        email::withdraw(tx.vault, &mut hold, code);
        let (account, _) = mail_allowance(&hold);
        tx.change_lockout_state(&hold.about.app, &account, |state| state.give_back(MAILS))?;
        tx.save_hold(&hold)
    }

    /// The options for `navigator.credentials.get`.
    pub(crate) fn challenge_passkey(&self, tx: &mut Tx<'_>, id: &str) -> Result<Value, HoldError> {
        let (mut hold, factors) = self.begin(tx, id, &AuthMethod::Passkey)?;
        let options =
            passkey::challenge(&self.app, &mut hold, factors).ok_or(HoldError::NotOffered)?;
        tx.save_hold(&hold)?;
        Ok(options)
    }

    pub(crate) fn keep_flow(&self, tx: &mut Tx<'_>, id: &str, flow: Flow) -> Result<(), HoldError> {
        let (mut hold, _) = self.begin(tx, id, &AuthMethod::Provider(flow.provider.clone()))?;
        hold.notes.oidc = Some(flow);
        Ok(tx.save_hold(&hold)?)
    }
}

/// Whose allowance of mail a hold uses, and how large that is.
fn mail_allowance(hold: &Hold) -> (String, usize) {
    match hold.about.kind {
        Kind::Anonymous if !hold.about.is_known_device => (
            hold::anonymous_account(&hold.about.user),
            ANONYMOUS_MAILS_AN_HOUR,
        ),
        _ => (hold.about.account(), MAILS_AN_HOUR),
    }
}
