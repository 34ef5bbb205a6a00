//! Each limit, and overload.
