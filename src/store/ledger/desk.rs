//! The fraud desk's tables.
