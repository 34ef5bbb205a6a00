//! The history on Redis.
