//! Writes small place databases in the MaxMind DB format.
