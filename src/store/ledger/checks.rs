//! Biometric checks that have been started.
