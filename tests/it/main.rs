//! The built binary, driven over loopback. Tests that need more than Rust are marked `ignore`, and
//! `tests/run` runs them.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

mod addresses;
mod app_paths;
mod backtest;
mod biometric;
mod clock;
mod cluster;
mod commands;
mod demo;
mod engines;
mod factors;
mod faults;
mod fields;
mod framing;
mod fraud;
mod hang_ups;
mod history;
mod holding;
mod identity;
mod import;
mod limits;
mod load;
mod narrowing;
mod once;
mod operating;
mod parsers;
mod proxying;
mod redis;
mod reloading;
mod routes;
mod services;
mod shadow;
mod signals;
mod storage;
mod support;
mod tokens;

#[path = "../../src/cli/demo/places.rs"]
mod places;
