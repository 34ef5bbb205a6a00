//! Limits how often one address may ask for the gateway's own pages, or make anonymous holds.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::net::IpAddr;

use super::refusal::Refusal;
use super::visit::Visit;
use crate::clock::Time;

/// Addresses share this many counters, so the memory is fixed however many there are.
const COUNTERS: usize = 1 << 16;

/// One worker's counts for the current minute.
#[derive(Default)]
pub(super) struct Rate {
    minute: RefCell<(i64, Vec<u32>)>,
    hasher: std::hash::RandomState,
}

impl Visit<'_> {
    pub(super) fn limit_rate(&self, head: &http::request::Parts, now: Time) -> Result<(), Refusal> {
        let is_within = self.gate.rate.admit(self.address(&head.headers), self.node().limits.page_rate, now);
        let wait = std::time::Duration::from_secs(60 - now.seconds().unsigned_abs() % 60);
        is_within.then_some(()).ok_or(Refusal::TooOften("requests from this address (--page-rate)", wait))
    }
}

impl Rate {
    /// Counts a request, and says whether it is within `per_minute`.
    fn admit(&self, address: IpAddr, per_minute: u32, now: Time) -> bool {
        let (minute, counts) = &mut *self.minute.borrow_mut();
        if std::mem::replace(minute, now.seconds() / 60) != *minute {
            *counts = vec![0; COUNTERS];
        }
        // One subscriber has a whole /64.
        let client = match address {
            IpAddr::V4(address) => u128::from(address.to_bits()),
            IpAddr::V6(address) => address.to_bits() >> 64 << 64,
        };
        counts.get_mut(self.hasher.hash_one(client) as usize % COUNTERS).is_some_and(|count| {
            *count = count.saturating_add(1);
            *count <= per_minute
        })
    }
}
