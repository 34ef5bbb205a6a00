//! Calls that are yet to be delivered.
