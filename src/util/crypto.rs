//! Short names for the few primitives that every module needs, all from AWS-LC.

use std::hash::Hasher;

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::{self, general_purpose};

#[cfg(target_arch = "x86_64")]
static BASE64URL: std::sync::LazyLock<engine::Simd> =
    std::sync::LazyLock::new(|| engine::Simd::url_safe(general_purpose::NO_PAD));
#[cfg(not(target_arch = "x86_64"))]
static BASE64URL: engine::GeneralPurpose = general_purpose::URL_SAFE_NO_PAD;

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    if aws_lc_rs::rand::fill(&mut bytes).is_err() {
        // Going on would hand out guessable identifiers and repeat nonces.
        std::process::abort();
    }
    bytes
}

/// An unguessable identifier that is safe in URLs, headers and shells.
pub(crate) fn random_id() -> String {
    hex::encode(random::<16>())
}

/// Hashes a list of parts, so that moving a byte from one part to the next changes the result.
pub(crate) fn hash_parts(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    first(context.finish().as_ref())
}

pub(crate) fn sha256(bytes: &[u8]) -> [u8; 32] {
    first(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// The first `N` bytes of a digest or tag.
pub(crate) fn first<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut head = [0; N];
    for (to, from) in head.iter_mut().zip(bytes) {
        *to = *from;
    }
    head
}

/// A quick hash that is the same in every release, for keys in stored history. It hides nothing.
pub(crate) fn stable_hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = siphasher::sip::SipHasher13::new();
    for part in parts {
        hasher.write(part);
        hasher.write(&[0xff]);
    }
    hasher.finish()
}

/// Compares secrets in constant time.
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(a, b).is_ok()
}

pub(crate) fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64URL.encode(bytes)
}

pub(crate) fn from_base64url(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    BASE64URL.decode(text).ok()
}

/// Reads base64 in either alphabet, padded or not.
pub(crate) fn from_any_base64(text: &str) -> Option<Vec<u8>> {
    from_base64url(
        text.trim()
            .trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_"),
    )
}
