//! A reverse proxy that scores requests to sensitive routes, holds the risky ones while the person
//! proves who they are, and then sends the app the held bytes, once, with a signed token.
//!
//! The product is the `stepgate` binary. This library exists for it, and offers only [`main`].

// Without `main`, the fuzzer's build compiles only what its targets reach.
#![cfg_attr(fuzzing, allow(dead_code, unreachable_pub, unused_imports))]

mod admin;
mod advice;
mod biometric;
mod cli;
mod clock;
mod crypto;
mod demo;
mod desk;
mod engine;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod gate;
mod geo;
mod hold;
mod identity;
mod inspect;
mod limits;
mod load;
mod mail;
mod metrics;
mod node;
mod outbound;
mod outbox;
mod pages;
mod policy;
mod proxy;
mod replay;
mod risk;
mod server;
mod store;
mod table;
mod text;
mod token;
mod verify;
mod watch;

#[cfg(not(fuzzing))]
pub use cli::main;

/// Property tests use one seed, so that a failure is the same on every machine.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
