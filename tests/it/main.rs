//! The built binary, driven over loopback. Tests that need more than Rust are marked `ignore`, and
//! `tests/run` runs them.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

mod biometric;
mod clock;
mod cluster;
mod commands;
mod demo;
mod desk;
mod engines;
mod factors;
mod faults;
mod fields;
mod framing;
mod hang_ups;
mod history;
mod holding;
mod identity;
mod import;
mod keeping;
mod limits;
mod load;
mod once;
mod operating;
mod parsers;
mod proxying;
mod redis;
mod reloading;
mod replay;
mod routes;
mod services;
mod shadow;
mod signals;
mod support;
mod tokens;

#[path = "../../src/cli/demo/places.rs"]
mod places;
