//! Limits how often one address may ask for the gateway's own pages, or make anonymous holds.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::net::IpAddr;

use crate::util::clock::Time;

/// Addresses share this many counters, so the memory is fixed however many there are.
const COUNTERS: usize = 1 << 16;

/// One worker's counts for the current minute.
#[derive(Default)]
pub(in crate::gate) struct Rate {
    minute: RefCell<(i64, Vec<u32>)>,
    hasher: std::hash::RandomState,
}

impl Rate {
    /// Says whether the address has a request left this minute, and counts `weight`.
    pub(super) fn admit(&self, address: IpAddr, per_minute: u32, now: Time, weight: u32) -> bool {
        let (minute, counts) = &mut *self.minute.borrow_mut();
        if std::mem::replace(minute, now.seconds() / 60) != *minute {
            *counts = vec![0; COUNTERS];
        }
        // One subscriber has a whole /64.
        let client = match address {
            IpAddr::V4(address) => u128::from(address.to_bits()),
            IpAddr::V6(address) => address.to_bits() >> 64 << 64,
        };
        counts
            .get_mut(self.hasher.hash_one(client) as usize % COUNTERS)
            .is_some_and(|count| {
                std::mem::replace(count, count.saturating_add(weight)) < per_minute
            })
    }
}
