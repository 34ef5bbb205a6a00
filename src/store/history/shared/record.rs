//! How a profile is named and stored in Redis.
//!
//! A value is the format (1 byte), the token of the lease on it (8, zeros when free), and the sealed
//! profile, if there is one. The sealed part starts with a random nonce, which therefore also tells
//! one revision from every other, across flushes and failovers.

use std::cell::Cell;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::domain::token::vault::{Sealer, Vault};
use crate::store::StoreError;
use crate::store::history::Key;
use crate::util::crypto;

pub(super) const FORMAT: u8 = 1;
const HEAD: usize = 9;
/// The value of a user who has no profile.
pub(super) const BLANK: [u8; HEAD] = [FORMAT, 0, 0, 0, 0, 0, 0, 0, 0];
const REVISION: usize = 13;

pub(super) type Token = [u8; 8];
pub(super) type Name = smallvec::SmallVec<[u8; 48]>;
/// Empty where there is no profile.
pub(super) type Revision = smallvec::SmallVec<[u8; 16]>;

/// One installation's names and keys. They come from its root key, so they are its nodes' alone.
pub(super) struct Records {
    prefix: String,
    secret: [[u8; 16]; 2],
}

impl Records {
    pub(super) fn new(vault: &Vault) -> Self {
        let installation: [u8; 6] = crypto::first(&vault.tag("history names", &[]));
        let secret = [0, 1].map(|half| vault.tag("history key", &[&[half]]));
        Self {
            prefix: format!("stepgate:{}:", hex::encode(installation)),
            secret,
        }
    }

    /// The Redis key of a value that is not a profile.
    pub(super) fn other(&self, name: &str) -> Vec<u8> {
        format!("{}.{name}", self.prefix).into_bytes()
    }

    pub(super) fn name(&self, key: Key) -> Name {
        let mut name = Name::from_slice(self.prefix.as_bytes());
        let mut text = [0; 22];
        let _ = URL_SAFE_NO_PAD.encode_slice(key.0, &mut text);
        name.extend_from_slice(&text);
        name
    }

    pub(super) fn pattern(&self) -> String {
        format!("{}[^.]*", self.prefix)
    }

    pub(super) fn key(&self, name: &str) -> Option<Key> {
        crypto::from_base64url(name.strip_prefix(&self.prefix)?)?
            .try_into()
            .ok()
            .map(Key)
    }

    /// Each user has a key of their own, as one key is good for only 2³² random nonces.
    fn sealer(&self, key: Key) -> Result<Sealer, StoreError> {
        let [first, second] = self.secret;
        Ok(Sealer::new(&crypto::sha256(
            [first, second, key.0].as_flattened(),
        ))?)
    }

    pub(super) fn seal(&self, key: Key, profile: &[u8]) -> Result<Vec<u8>, StoreError> {
        Ok([
            &BLANK[..],
            &self.sealer(key)?.seal_with(unique(), &[], profile)?,
        ]
        .concat())
    }

    /// The encoded profile in a value, if it has one.
    pub(super) fn open(&self, key: Key, mut value: Vec<u8>) -> Result<Option<Vec<u8>>, StoreError> {
        let head = value.first_chunk::<HEAD>();
        check_format(head.map(|[format, ..]| *format))?;
        value.drain(..HEAD);
        Ok(if value.is_empty() {
            None
        } else {
            Some(self.sealer(key)?.open(&[], value)?)
        })
    }
}

pub(super) fn check_format(format: Option<u8>) -> Result<(), StoreError> {
    match format {
        Some(FORMAT) => Ok(()),
        Some(found) if found > FORMAT => Err(StoreError::Newer {
            name: "history in Redis",
            found: found.into(),
            known: FORMAT.into(),
        }),
        _ => Err(StoreError::Damaged(
            "a value in Redis is not one of ours".into(),
        )),
    }
}

pub(super) fn revision(value: &[u8]) -> Revision {
    Revision::from_slice(value.get(HEAD..HEAD + REVISION).unwrap_or_default())
}

/// Bytes that no thread of any node has had before: a counter that starts at random.
pub(super) fn unique<const N: usize>() -> [u8; N] {
    thread_local! {
        static NEXT: Cell<u128> = Cell::new(u128::from_le_bytes(crypto::random()));
    }
    crypto::first(&NEXT.replace(NEXT.get().wrapping_add(1)).to_le_bytes())
}
