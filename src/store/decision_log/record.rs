//! One line of the decision log.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::domain::credential::CredentialKinds;
use crate::domain::place::Place;
use crate::domain::risk::{EngineVerdict, Flag, Outcome, Reason, RouteMatch};
use crate::domain::token::vault::Vault;
use crate::inspect::field::Typed;
use crate::util::clock::{Time, rfc3339};
use crate::util::crypto;

pub(crate) const FORMAT: u32 = 1;

/// Six bytes of time, then six of a counter that each thread starts at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DecisionId([u8; 12]);

impl DecisionId {
    pub(crate) fn new(now: Time) -> Self {
        thread_local!(static COUNTER: Cell<u64> = Cell::new(u64::from_be_bytes(crypto::random())));
        let count = COUNTER.replace(COUNTER.get().wrapping_add(1));
        let number = (u128::from(now.0.cast_unsigned()) << 80)
            | (u128::from(count & 0xffff_ffff_ffff) << 32);
        Self(crypto::first(&number.to_be_bytes()))
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        hex::decode(text).ok()?.try_into().ok().map(Self)
    }

    pub(crate) fn time(self) -> Time {
        Time(i64::from_be_bytes(crypto::first(&self.0)) >> 16)
    }

    pub(crate) fn text(self) -> String {
        let mut digits = [0; 24];
        let _ = hex::encode_to_slice(self.0, &mut digits);
        str::from_utf8(&digits).unwrap_or_default().to_owned()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record<'a> {
    pub(crate) v: u32,
    pub(crate) id: Cow<'a, str>,
    #[serde(with = "rfc3339")]
    pub(crate) time: Time,
    pub(crate) app: Cow<'a, str>,
    pub(crate) action: Cow<'a, str>,
    /// Empty if the request was refused before its user was known.
    pub(crate) user: Cow<'a, str>,
    pub(crate) outcome: Outcome,
    pub(crate) score: i32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) tier: Option<Cow<'a, str>>,
    pub(crate) reasons: Cow<'a, [Reason]>,
    pub(crate) flag: Flag,
    pub(crate) policy: Cow<'a, str>,
    /// The outcome was recorded but not enforced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) shadow: bool,
    /// It was never scored. This is the code of the refusal, or `sign_in_failed`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) refused: Option<Cow<'a, str>>,
    #[serde(with = "hex_number")]
    pub(crate) session: u64,
    #[serde(default, skip_serializing_if = "CredentialKinds::is_empty")]
    pub(crate) credentials: CredentialKinds,
    #[serde(with = "hex_number")]
    pub(crate) device: u64,
    pub(crate) ip: IpAddr,
    pub(crate) place: Cow<'a, Place>,
    pub(crate) user_agent: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub(crate) advice: Cow<'a, [EngineVerdict]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) trace_id: Option<Cow<'a, str>>,
    /// The declared fields, which only the installation's key opens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sealed_fields: Option<String>,
}

/// Each field's name, and its texts with whether each was a JSON number.
type Fields<T> = SmallVec<[(T, SmallVec<[(T, bool); 1]>); 2]>;

/// The longest text of a field that is recorded.
const MAX_FIELD: usize = 256;

/// The value for [`Record::sealed_fields`]. The decision's id is unique, so it is the nonce.
pub(crate) fn seal_fields(
    vault: &Vault,
    id: DecisionId,
    matched: &RouteMatch<'_>,
) -> Option<String> {
    fn text(typed: &Typed) -> (&str, bool) {
        (
            typed
                .text
                .split_at(typed.text.floor_char_boundary(MAX_FIELD))
                .0,
            typed.is_number,
        )
    }
    let given = matched
        .route
        .fields
        .iter()
        .zip(&matched.fields)
        .filter(|(_, value)| !value.typed.is_empty());
    let fields: Fields<&str> = given
        .map(|(field, value)| (field.name.as_str(), value.typed.iter().map(text).collect()))
        .collect();
    if fields.is_empty() {
        return None;
    }
    let plain = postcard::to_extend(&fields, Vec::with_capacity(128)).ok()?;
    vault
        .decision_log
        .seal_with(id.0, &id.0, &plain)
        .ok()
        .map(crypto::base64url)
}

impl Record<'_> {
    /// The declared fields as they were typed. Nothing if this vault did not seal them.
    pub(crate) fn fields(&self, vault: &Vault) -> Option<BTreeMap<String, Vec<Typed>>> {
        let Some(sealed) = &self.sealed_fields else {
            return Some(BTreeMap::new());
        };
        let plain = vault
            .decision_log
            .open(
                &DecisionId::parse(&self.id)?.0,
                crypto::from_base64url(sealed)?,
            )
            .ok()?;
        let typed = |texts: SmallVec<[_; 1]>| {
            texts
                .into_iter()
                .map(|(text, is_number)| Typed { text, is_number })
                .collect()
        };
        Some(
            postcard::from_bytes::<Fields<String>>(&plain)
                .ok()?
                .into_iter()
                .map(|(name, texts)| (name, typed(texts)))
                .collect(),
        )
    }
}

mod hex_number {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(number: &u64, to: S) -> Result<S::Ok, S::Error> {
        let mut digits = [0; 16];
        let _ = hex::encode_to_slice(number.to_be_bytes(), &mut digits);
        to.serialize_str(std::str::from_utf8(&digits).unwrap_or_default())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
        u64::from_str_radix(&String::deserialize(from)?, 16).map_err(D::Error::custom)
    }
}
