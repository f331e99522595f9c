//! Shared by unit tests.

use proptest::test_runner::{Config, RngSeed};

/// A fixed seed, so that a failure in CI is the same failure everywhere.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
