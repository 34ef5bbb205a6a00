//! A history that is never saved and has no bound, for commands that replay events.

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{History, Key, Pending};
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::Population;

#[derive(Default)]
pub(crate) struct MemoryHistory {
    profiles: Mutex<HashMap<Key, Profile>>,
    population: Population,
}

impl History for MemoryHistory {
    fn apply<'a>(
        &'a self,
        key: Key,
        change: &'a mut dyn FnMut(&mut Profile) -> bool,
    ) -> Pending<'a> {
        change(self.profiles.lock().entry(key).or_default());
        Box::pin(std::future::ready(Ok(())))
    }

    fn population(&self) -> &Population {
        &self.population
    }

    fn maintain(&self, _: bool) -> Pending<'_> {
        Box::pin(std::future::ready(Ok(())))
    }
}
