//! Stores and nodes that fail.
