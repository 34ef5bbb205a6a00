//! A reverse proxy that scores requests to sensitive routes, holds the risky ones while the person
//! proves who they are, and then sends the app the held bytes, once, with a signed token.
//!
//! The product is the `stepgate` binary. This library exists for it, and offers only [`main`].

// Without `main`, the fuzzer's build compiles only what its targets reach.
#![cfg_attr(fuzzing, allow(dead_code, unreachable_pub, unused_imports))]

mod admin;
mod cli;
mod domain;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod gate;
mod inspect;
mod policy;
mod providers;
mod proxy;
mod server;
mod service;
mod store;
mod table;
mod util;

#[cfg(not(fuzzing))]
pub use cli::main;

/// Property tests use one seed, so that a failure is the same on every machine.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
