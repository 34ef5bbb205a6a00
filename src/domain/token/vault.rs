//! The installation's root key and the keys derived from it.
//!
//! The root key is stored sealed under the master key. Rotating the master key therefore rewrites
//! one record, and cookies and sealed records stay valid.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{hkdf, hmac};

use crate::util::crypto::{self, first};

/// The first byte of everything sealed.
const FORMAT: u8 = 1;

pub(crate) type Secret = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SealError {
    #[error("a record is sealed in format {0}, which is from a newer release")]
    Newer(u8),
    #[error("a sealed record is damaged, or was sealed under another key")]
    Damaged,
}

/// AES-256-GCM. The context names the record, so that one cannot be passed off as another.
pub(crate) struct Sealer(LessSafeKey);

impl Sealer {
    pub(crate) fn new(key: &Secret) -> Result<Self, SealError> {
        UnboundKey::new(&AES_256_GCM, key)
            .map(LessSafeKey::new)
            .map(Self)
            .map_err(|_| SealError::Damaged)
    }

    pub(crate) fn seal(&self, context: &[u8], plain: &[u8]) -> Result<Vec<u8>, SealError> {
        self.seal_with(crypto::random(), context, plain)
    }

    /// The caller must never use a nonce twice.
    pub(crate) fn seal_with(
        &self,
        nonce: [u8; 12],
        context: &[u8],
        plain: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        let mut sealed = Vec::with_capacity(plain.len() + 29);
        sealed.push(FORMAT);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(plain);
        let text = sealed.get_mut(1 + nonce.len()..).unwrap_or_default();
        let tag = self.0.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(context),
            text,
        );
        sealed.extend_from_slice(tag.map_err(|_| SealError::Damaged)?.as_ref());
        Ok(sealed)
    }

    pub(crate) fn open(&self, context: &[u8], mut sealed: Vec<u8>) -> Result<Vec<u8>, SealError> {
        let nonce = match sealed.split_first() {
            Some((&FORMAT, rest)) if rest.len() >= 28 => Nonce::assume_unique_for_key(first(rest)),
            Some((&format, _)) if format > FORMAT => return Err(SealError::Newer(format)),
            _ => return Err(SealError::Damaged),
        };
        let length = self
            .0
            .open_within(nonce, Aad::from(context), &mut sealed, 13..)
            .map_err(|_| SealError::Damaged)?
            .len();
        sealed.truncate(length);
        Ok(sealed)
    }
}

pub(crate) struct Vault {
    pub(crate) records: Sealer,
    /// For the field values in the decision log.
    pub(crate) decision_log: Sealer,
    tags: hmac::Key,
}

impl Vault {
    pub(crate) fn new(root: &Secret) -> Result<Self, SealError> {
        let material = hkdf::Salt::new(hkdf::HKDF_SHA256, b"stepgate").extract(root);
        let derive = |purpose: &str| {
            let mut key = Secret::default();
            let info = [purpose.as_bytes()];
            let filled = material
                .expand(&info, hkdf::HKDF_SHA256)
                .and_then(|output| output.fill(&mut key));
            filled.map(|()| key).map_err(|_| SealError::Damaged)
        };
        Ok(Self {
            records: Sealer::new(&derive("records")?)?,
            decision_log: Sealer::new(&derive("journal")?)?,
            tags: hmac::Key::new(hmac::HMAC_SHA256, &derive("tags")?),
        })
    }

    /// A keyed hash of `parts`. The purpose keeps a tag made for one use from serving another.
    pub(crate) fn tag(&self, purpose: &str, parts: &[&[u8]]) -> [u8; 16] {
        let mut message = smallvec::SmallVec::<[u8; 256]>::new();
        for part in std::iter::once(&purpose.as_bytes()).chain(parts) {
            message.extend_from_slice(&(part.len() as u32).to_be_bytes());
            message.extend_from_slice(part);
        }
        first(hmac::sign(&self.tags, &message).as_ref())
    }

    /// `payload` followed by a tag that also covers `bound`, as text for a cookie or a header.
    pub(crate) fn stamp(&self, purpose: &str, bound: &[u8], payload: &[u8]) -> String {
        crypto::base64url([payload, &self.tag(purpose, &[bound, payload])].concat())
    }

    /// The payload of a text that [`Self::stamp`] made for this purpose and binding.
    pub(crate) fn unstamp(&self, purpose: &str, bound: &[u8], text: &[u8]) -> Option<Vec<u8>> {
        let mut payload = crypto::from_base64url(text)?;
        let length = payload.len().checked_sub(16)?;
        let (message, tag) = payload.split_at(length);
        let is_authentic = crypto::same(tag, &self.tag(purpose, &[bound, message]));
        payload.truncate(length);
        is_authentic.then_some(payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_opens_only_under_its_own_key_and_context() {
        let [vault, other] = [[1; 32], [2; 32]].map(|root| Vault::new(&root).unwrap());
        let mut sealed = vault.records.seal(b"hold 1", b"amount=5").unwrap();
        assert_eq!(
            vault.records.open(b"hold 1", sealed.clone()).unwrap(),
            b"amount=5"
        );
        assert_eq!(
            vault.records.open(b"hold 2", sealed.clone()),
            Err(SealError::Damaged)
        );
        assert_eq!(
            other.records.open(b"hold 1", sealed.clone()),
            Err(SealError::Damaged)
        );
        sealed[0] = 2;
        assert_eq!(
            vault.records.open(b"hold 1", sealed),
            Err(SealError::Newer(2))
        );
    }
}
