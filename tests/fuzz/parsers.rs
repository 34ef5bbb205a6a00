//! One binary for every target, since linking is most of a rebuild. `FUZZ_TARGET` chooses.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<stepgate::fuzz::Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    stepgate::fuzz::target(&name).expect("FUZZ_TARGET has to name a file in tests/fuzz/seeds")
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
