//! Clients of outside services and data. None of them uses a store.

pub(crate) mod alerts;
pub(crate) mod biometric;
pub(crate) mod engine;
pub(crate) mod geoip;
pub(crate) mod jwks;
pub(crate) mod mail;
pub(crate) mod oidc;
