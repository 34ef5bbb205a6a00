//! Several nodes on shared stores.
