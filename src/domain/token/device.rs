//! A device is a random id in a signed cookie.

use serde::{Deserialize, Serialize};

use super::vault::Vault;
use crate::util::crypto;

const FORMAT: u8 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Device(pub(crate) u64);

impl Device {
    pub(crate) fn new() -> Self {
        Self(u64::from_be_bytes(crypto::random()))
    }

    pub(crate) fn cookie(self, vault: &Vault) -> String {
        vault.stamp(
            "device",
            &[],
            &[[FORMAT].as_slice(), &self.0.to_be_bytes()].concat(),
        )
    }

    pub(crate) fn from_cookie(vault: &Vault, cookie: &[u8]) -> Option<Self> {
        let payload = vault.unstamp("device", &[], cookie)?;
        Some(Self(u64::from_be_bytes(
            payload.strip_prefix(&[FORMAT])?.try_into().ok()?,
        )))
    }
}

impl std::fmt::Display for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
