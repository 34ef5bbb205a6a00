//! The population's counters, added up across nodes.
//!
//! Redis has them as one string: the format, a number that changes with every write, and the cells,
//! each 4 bytes and big-endian. Requests read a copy in memory, which is some seconds behind.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::change::unexpected;
use super::record::{self, FORMAT};
use crate::domain::risk::unfamiliar::{Additions, Population};
use crate::store::StoreError;
use crate::store::history::KEEP;
use crate::store::history::redis::{Client, Command, Reply, Script};

const HEAD: usize = 8;
/// Cells in one script, which holds Redis up for about a millisecond.
const BATCH: usize = 500;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("population.lua")));

pub(super) struct SharedPopulation {
    pub(super) local: Population,
    name: Vec<u8>,
    /// What this node has yet to add to each cell.
    unsent: Mutex<HashMap<usize, u32>>,
    /// The head of the string that was last loaded.
    loaded: Mutex<Vec<u8>>,
}

impl SharedPopulation {
    pub(super) fn new(name: Vec<u8>) -> Self {
        Self {
            local: Population::default(),
            name,
            unsent: Mutex::default(),
            loaded: Mutex::default(),
        }
    }

    pub(super) fn add(&self, additions: &Additions) {
        for index in additions.cell_indexes() {
            let mut unsent = self.unsent.lock();
            *unsent.entry(index).or_default() += 1;
            if let Some(cell) = self.local.cells().get(index) {
                cell.fetch_add(1, Relaxed);
            }
        }
    }

    /// A batch that fails is dropped, since it may have been added. Those behind it wait.
    pub(super) async fn send(&self, client: &Client) -> Result<(), StoreError> {
        let batches = self.unsent.lock().len().div_ceil(BATCH);
        for _ in 0..batches {
            let batch: Vec<_> = self
                .unsent
                .lock()
                .extract_if(|_, _| true)
                .take(BATCH)
                .collect();
            self.write(client, &batch).await?;
        }
        Ok(())
    }

    /// Makes each stored cell at least its count.
    pub(super) async fn raise(&self, client: &Client, counts: &[u32]) -> Result<(), StoreError> {
        let stored = self.fetch(client).await?;
        let missing = counts
            .iter()
            .zip(stored)
            .map(|(count, stored)| count.saturating_sub(stored));
        for batch in missing
            .enumerate()
            .filter(|(_, count)| *count > 0)
            .collect::<Vec<_>>()
            .chunks(BATCH)
        {
            self.write(client, batch).await?;
        }
        Ok(())
    }

    async fn write(&self, client: &Client, batch: &[(usize, u32)]) -> Result<(), StoreError> {
        let head = [&[FORMAT][..], &record::unique::<{ HEAD - 1 }>()].concat();
        let command = Command::script(&SCRIPT, &self.name, 0)
            .at_most_once()
            .arg(head)
            .number(KEEP.as_secs());
        let add = |command: Command, (index, count): &(usize, u32)| {
            command.number((HEAD + 4 * index) * 8).number(*count)
        };
        match client.run(&batch.iter().fold(command, add)).await? {
            Reply::Number(format) => record::check_format(format.try_into().ok()),
            _ => Err(unexpected()),
        }
    }

    /// Brings the copy in memory up to date.
    pub(super) async fn load(&self, client: &Client) -> Result<(), StoreError> {
        let head = client
            .run(
                &Command::new("GETRANGE")
                    .key(&self.name)
                    .number(0)
                    .number(HEAD - 1),
            )
            .await?;
        let Reply::Bytes(head) = head else {
            return Err(unexpected());
        };
        if head != *self.loaded.lock() {
            let counts = self.fetch(client).await?;
            let unsent = self.unsent.lock();
            for (index, (cell, count)) in self.local.cells().iter().zip(counts).enumerate() {
                let count = count.saturating_add(unsent.get(&index).copied().unwrap_or(0));
                // Writing an unchanged value would still invalidate every worker's cache line.
                if cell.load(Relaxed) != count {
                    cell.store(count, Relaxed);
                }
            }
            *self.loaded.lock() = head;
        }
        Ok(())
    }

    /// Every cell, as Redis has it.
    pub(super) async fn fetch(&self, client: &Client) -> Result<Vec<u32>, StoreError> {
        let bytes = match client.run(&Command::new("GET").key(&self.name)).await? {
            Reply::Bytes(bytes) => {
                record::check_format(bytes.first().copied())?;
                bytes
            }
            Reply::Nil => Vec::new(),
            _ => return Err(unexpected()),
        };
        let cells = bytes.get(HEAD..).unwrap_or_default().as_chunks().0;
        let mut counts: Vec<_> = cells.iter().copied().map(u32::from_be_bytes).collect();
        counts.resize(self.local.cells().len(), 0);
        Ok(counts)
    }
}
