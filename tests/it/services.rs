//! Real stores on loopback, in temporary folders.
