//! Passkeys (WebAuthn), with user verification required.
//!
//! A challenge is kept in its hold and spent by the first answer, so an assertion approves that
//! request and no other.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use webauthn_rs::prelude::{Passkey, Uuid, WebauthnError};

use super::factors::Factors;
use super::{Attempted, Blocked, Miss, Proof, Verifier};
use crate::domain::hold::{Hold, Kind};
use crate::policy::methods::Passkeys;
use crate::store::Tx;
use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::text::printable;

const CHALLENGE: &str = "passkey";
const REGISTRATION: &str = "new_passkey";
const MAX_PASSKEYS: usize = 20;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NamedPasskey {
    pub(crate) name: String,
    pub(crate) created: Time,
    key: Passkey,
}

impl NamedPasskey {
    pub(crate) fn id(&self) -> String {
        crypto::base64url(self.key.cred_id())
    }
}

impl Verifier {
    /// The options for `navigator.credentials.get`.
    pub(crate) fn challenge_passkey(&self, tx: &mut Tx<'_>, id: &str) -> Result<Value, Blocked> {
        let (mut hold, factors) = self.begin(tx, id, "passkey")?;
        let passkeys = self.app.step_up.passkeys.as_ref().ok_or(Blocked::NotOffered)?;
        let keys: Vec<_> = factors.passkeys.into_iter().map(|named| named.key).collect();
        let (mut options, state) =
            passkeys.webauthn.start_passkey_authentication(&keys).map_err(|_| Blocked::NotOffered)?;
        if hold.about.kind == Kind::Anonymous {
            // The list would show a stranger that the user exists.
            options.public_key.allow_credentials.clear();
        }
        hold.set_note(CHALLENGE, &state);
        tx.save_hold(&hold)?;
        Ok(json!(options))
    }

    pub(crate) fn check_passkey(&self, tx: &mut Tx<'_>, id: &str, assertion: Value) -> Result<Attempted, Blocked> {
        let passkeys = self.app.step_up.passkeys.as_ref().ok_or(Blocked::NotOffered)?;
        self.attempt(tx, id, "passkey", |_, hold, factors| {
            let state = hold.notes.remove(CHALLENGE).and_then(|state| serde_json::from_value(state).ok());
            let (state, assertion) = state.zip(serde_json::from_value(assertion).ok()).ok_or(Miss::Passkey)?;
            let result = passkeys
                .webauthn
                .finish_passkey_authentication(&assertion, &state)
                .map_err(|error| passkeys.refuse(&error))?;
            // The challenge has a copy of the key, which may have been removed since.
            factors.passkeys.iter_mut().find_map(|named| named.key.update_credential(&result)).ok_or(Miss::Passkey)?;
            Ok(Proof::new(hold, "passkey", &[if result.backup_eligible() { "swk" } else { "hwk" }, "user"]))
        })
    }
}

impl Passkeys {
    /// The options for `navigator.credentials.create`. The challenge is kept in the account hold.
    pub(crate) fn begin_enrolment(&self, tx: &Tx<'_>, hold: &mut Hold, factors: &Factors) -> Result<Value, Miss> {
        let user = &hold.about.user;
        let handle = Uuid::from_bytes(tx.vault.tag("passkey user", &[hold.about.app.as_bytes(), user.as_bytes()]));
        let known = factors.passkeys.iter().map(|named| named.key.cred_id().clone()).collect();
        let (options, state) = self
            .webauthn
            .start_passkey_registration(handle, user, user, Some(known))
            .map_err(|error| self.refuse(&error))?;
        hold.set_note(REGISTRATION, &state);
        let mut options = json!(options);
        // A key that the authenticator can find by itself also works where nobody is signed in.
        if let Some(selection) = options.pointer_mut("/publicKey/authenticatorSelection").and_then(Value::as_object_mut)
        {
            selection.insert("residentKey".to_owned(), "preferred".into());
        }
        Ok(options)
    }

    pub(crate) fn finish_enrolment(
        &self,
        hold: &mut Hold,
        factors: &mut Factors,
        name: &str,
        credential: Value,
        now: Time,
    ) -> Result<(), Miss> {
        let state = hold.notes.remove(REGISTRATION).and_then(|state| serde_json::from_value(state).ok());
        let (state, credential) = state.zip(serde_json::from_value(credential).ok()).ok_or(Miss::Passkey)?;
        let key =
            self.webauthn.finish_passkey_registration(&credential, &state).map_err(|error| self.refuse(&error))?;
        if factors.passkeys.len() >= MAX_PASSKEYS {
            return Err(Miss::TooManyPasskeys);
        }
        let name =
            Some(printable(name.trim(), 60)).filter(|name| !name.is_empty()).unwrap_or_else(|| hold.about.agent.name());
        factors.passkeys.push(NamedPasskey { name, created: now, key });
        Ok(())
    }

    fn refuse(&self, error: &WebauthnError) -> Miss {
        tracing::warn!(rp_id = self.rp_id, origins = self.origins.join(" "), "refused a passkey: {error}");
        Miss::Passkey
    }
}
