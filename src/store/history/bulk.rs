//! Reading and filling a whole history, for backups and for moving between back ends.

use futures_util::future::LocalBoxFuture;

use super::{Key, Pending};
use crate::store::StoreError;

/// The key of the population's counters, a list in postcard. No user's hash will collide with it.
pub(super) const POPULATION: Key = Key([0; 16]);
/// About this many rows make a page.
pub(super) const PAGE: usize = 500;

pub(crate) struct Row {
    pub(crate) key: Key,
    /// When it was last written, in days since 1970. It is forgotten counting from then.
    pub(crate) day: i64,
    /// From `Profile::encode`.
    pub(crate) data: Vec<u8>,
}

pub(crate) struct Page {
    pub(crate) rows: Vec<Row>,
    /// The cursor of the next page, unless this page is the last.
    pub(crate) next: Option<Vec<u8>>,
}

pub(crate) type StoreFuture<'a, T> = LocalBoxFuture<'a, Result<T, StoreError>>;

pub(crate) trait Bulk {
    /// An empty cursor gives the first page. A row may come twice.
    fn scan(&self, from: Vec<u8>) -> StoreFuture<'_, Page>;

    /// Stores the rows of users who have none, so it can be repeated, and run beside live nodes.
    fn fill(&self, rows: Vec<Row>) -> Pending<'_>;
}
