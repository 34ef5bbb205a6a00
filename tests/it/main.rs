//! The built binary, driven over loopback. These tests need nothing but Rust.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing, clippy::string_slice)]

mod biometric;
mod commands;
mod demo;
mod desk;
mod engines;
mod factors;
mod fields;
mod history;
mod holding;
mod identity;
mod import;
mod once;
mod proxying;
mod reloading;
mod replay;
mod routes;
mod shadow;
mod signals;
mod support;
mod tokens;

#[path = "../../src/demo/places.rs"]
mod places;
