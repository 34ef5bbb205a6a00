//! The life cycle of a node, and what it reports.
