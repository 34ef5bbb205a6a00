//! Passkeys (WebAuthn), with user verification required.
//!
//! A challenge is kept in its hold and spent by the first answer, so an assertion approves that
//! request and no other.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use webauthn_rs::prelude::{Passkey, Uuid, WebauthnError};

use super::Factors;
use crate::domain::hold::{Hold, Kind};
use crate::domain::proof::{Miss, Proof};
use crate::domain::token::vault::Vault;
use crate::policy::App;
use crate::policy::methods::{AuthMethod, Passkeys};
use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::text::printable;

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

/// The options for `navigator.credentials.get`. The challenge is kept in the hold.
pub(crate) fn challenge(app: &App, hold: &mut Hold, factors: Factors) -> Option<Value> {
    let passkeys = app.step_up.passkeys.as_ref()?;
    let keys: Vec<_> = factors
        .passkeys
        .into_iter()
        .map(|named| named.key)
        .collect();
    let (mut options, state) = passkeys.webauthn.start_passkey_authentication(&keys).ok()?;
    if hold.about.kind == Kind::Anonymous {
        // The list would show an unauthenticated caller that the user exists.
        options.public_key.allow_credentials.clear();
    }
    hold.notes.passkey = Some(state);
    Some(json!(options))
}

pub(crate) fn check(
    app: &App,
    hold: &mut Hold,
    factors: &mut Factors,
    assertion: Value,
) -> Result<Proof, Miss> {
    let passkeys = app.step_up.passkeys.as_ref().ok_or(Miss::Passkey)?;
    let state = hold.notes.passkey.take().ok_or(Miss::Passkey)?;
    let assertion = serde_json::from_value(assertion).map_err(|_| Miss::Passkey)?;
    let result = passkeys
        .webauthn
        .finish_passkey_authentication(&assertion, &state);
    let result = result.map_err(|error| refuse(passkeys, &error))?;
    // The challenge has a copy of the key, which may have been removed since.
    factors
        .passkeys
        .iter_mut()
        .find_map(|named| named.key.update_credential(&result))
        .ok_or(Miss::Passkey)?;
    let storage = if result.backup_eligible() {
        "swk"
    } else {
        "hwk"
    };
    Ok(Proof::new(hold, AuthMethod::Passkey, &[storage, "user"]))
}

/// The options for `navigator.credentials.create`. The challenge is kept in the account's hold.
pub(crate) fn begin_enrolment(
    passkeys: &Passkeys,
    vault: &Vault,
    hold: &mut Hold,
    factors: &Factors,
) -> Result<Value, Miss> {
    let user = &hold.about.user;
    let handle = Uuid::from_bytes(vault.tag(
        "passkey user",
        &[hold.about.app.as_bytes(), user.as_bytes()],
    ));
    let known = factors
        .passkeys
        .iter()
        .map(|named| named.key.cred_id().clone())
        .collect();
    let started = passkeys
        .webauthn
        .start_passkey_registration(handle, user, user, Some(known));
    let (options, state) = started.map_err(|error| refuse(passkeys, &error))?;
    hold.notes.new_passkey = Some(state);
    let mut options = json!(options);
    // A key that the authenticator can find by itself also works where nobody is signed in.
    if let Some(Value::Object(selection)) = options.pointer_mut("/publicKey/authenticatorSelection")
    {
        selection.insert("residentKey".to_owned(), "preferred".into());
    }
    Ok(options)
}

pub(crate) fn finish_enrolment(
    passkeys: &Passkeys,
    hold: &mut Hold,
    factors: &mut Factors,
    name: &str,
    credential: Value,
    now: Time,
) -> Result<(), Miss> {
    let state = hold.notes.new_passkey.take().ok_or(Miss::Passkey)?;
    let credential = serde_json::from_value(credential).map_err(|_| Miss::Passkey)?;
    let key = passkeys
        .webauthn
        .finish_passkey_registration(&credential, &state);
    let key = key.map_err(|error| refuse(passkeys, &error))?;
    if factors.passkeys.len() >= MAX_PASSKEYS {
        return Err(Miss::TooManyPasskeys);
    }
    let mut name = printable(name.trim(), 60);
    if name.is_empty() {
        name = hold.about.agent.name();
    }
    factors.passkeys.push(NamedPasskey {
        name,
        created: now,
        key,
    });
    Ok(())
}

fn refuse(passkeys: &Passkeys, error: &WebauthnError) -> Miss {
    tracing::warn!(
        rp_id = passkeys.rp_id,
        origins = passkeys.origins.join(" "),
        "refused a passkey: {error}"
    );
    Miss::Passkey
}
