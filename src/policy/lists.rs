//! Named lists, of texts or of networks.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;
use ipnet::IpNet;

use super::item::{Item, Section};
use crate::inspect::client::parse_network;
use crate::util::text::{fold, suggest};

#[derive(Debug, Default)]
pub(crate) struct Lists(BTreeMap<String, Arc<List>>);

/// A set that answers in the same time whatever its size.
#[derive(Debug, Default)]
pub(crate) struct List {
    pub(super) items: Vec<String>,
    exact: HashSet<String>,
    folded: HashSet<String>,
    /// Merged and sorted. Present if every item is a network.
    networks: Option<Vec<IpNet>>,
}

impl Lists {
    pub(super) fn parse(top: &Section<'_>) -> Self {
        let lists = top.entries("lists").into_iter().map(|(name, item)| {
            // One text with several lines is a file brought in by `${file:…}`.
            let texts: Vec<_> = item.list().into_iter().filter_map(Item::text).collect();
            let lines = texts.iter().flat_map(|text| text.lines()).map(str::trim);
            let items =
                lines.filter(|line| !line.is_empty() && (item.is_list() || !line.starts_with('#')));
            (
                name.to_owned(),
                Arc::new(List::new(items.map(str::to_owned).collect())),
            )
        });
        Self(lists.collect())
    }

    pub(super) fn get(&self, name: &str) -> Result<&Arc<List>, String> {
        self.0
            .get(name)
            .ok_or_else(|| suggest(name, self.0.keys().map(String::as_str)))
    }

    /// Parses a list whose items are networks or the names of lists of networks.
    pub(super) fn networks(&self, items: Vec<Item<'_>>) -> List {
        let expand = |item: Item<'_>| {
            item.parse(|text| match self.0.get(text) {
                Some(list) if list.is_networks() => Ok(list.items.clone()),
                Some(_) => Err("every item of that list has to be an address or a network"),
                None => parse_network(text).map(|_| vec![text.to_owned()]),
            })
        };
        List::new(items.into_iter().filter_map(expand).flatten().collect())
    }
}

impl List {
    pub(super) fn new(items: Vec<String>) -> Self {
        let networks: Result<Vec<_>, _> = items.iter().map(|item| parse_network(item)).collect();
        Self {
            exact: items.iter().cloned().collect(),
            folded: items.iter().map(|item| fold(item).into_owned()).collect(),
            networks: networks.ok().map(|networks| IpNet::aggregate(&networks)),
            items,
        }
    }

    pub(super) fn is_networks(&self) -> bool {
        self.networks.is_some()
    }

    /// `None` when the text is listed only under another case or spacing.
    pub(super) fn has_text(&self, text: &str) -> Option<bool> {
        match self.exact.contains(text) {
            false if self.folded.contains(&*fold(text)) => None,
            found => Some(found),
        }
    }

    pub(crate) fn has_address(&self, address: IpAddr) -> bool {
        let networks = self.networks.as_deref().unwrap_or_default();
        let after = networks.partition_point(|network| network.network() <= address);
        after
            .checked_sub(1)
            .and_then(|at| networks.get(at))
            .is_some_and(|network| network.contains(&address))
    }
}
