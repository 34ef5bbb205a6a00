//! Fraud events, their reviews, and the counts for the overview.

pub(crate) mod event;
pub(crate) mod review;
pub(crate) mod tally;
