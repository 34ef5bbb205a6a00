//! Notices when Redis has lost data.
//!
//! Each master has a counter that every health check raises. It can only go down through a flush, a
//! restart from an older snapshot or none, or a failover to a replica that was behind.

use foldhash::HashMap;
use parking_lot::Mutex;

use super::change::unexpected;
use crate::store::StoreError;
use crate::store::history::KEEP;
use crate::store::history::redis::{Client, Command, Reply};

#[derive(Default)]
pub(super) struct LossDetector {
    /// The last value of each counter, by its key.
    seen: Mutex<HashMap<Vec<u8>, i64>>,
}

impl LossDetector {
    /// Raises a counter, and says whether it had gone down since the last call.
    pub(super) async fn has_lost_data(
        &self,
        client: &Client,
        counter: &[u8],
    ) -> Result<bool, StoreError> {
        let before = self.seen.lock().get(counter).copied();
        let raise = Command::new("BITFIELD")
            .key(counter)
            .arg("INCRBY")
            .arg("i64")
            .number(0)
            .number(1);
        let reply = client.run(&raise).await?;
        let [Reply::Number(count)] = reply.items() else {
            return Err(unexpected());
        };
        client
            .run(&Command::new("EXPIRE").key(counter).number(KEEP.as_secs()))
            .await?;
        self.seen.lock().insert(counter.to_vec(), *count);
        Ok(before.is_some_and(|before| *count <= before))
    }
}
