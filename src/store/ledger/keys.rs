//! Signing keys.

use std::time::Duration;

use super::Tx;
use super::cache::CacheUpdate;
use crate::domain::token::keys::Key;
use crate::store::StoreError;
use crate::store::sql::args;

impl Tx<'_> {
    pub(super) fn ensure_keys(&mut self) -> Result<(), StoreError> {
        if self.keys()?.is_empty() {
            self.rotate_keys(Duration::ZERO, Duration::ZERO)
        } else {
            Ok(())
        }
    }

    /// Publishes new keys, which sign after `lead`. The old ones stay published for `overlap` more.
    pub(crate) fn rotate_keys(
        &mut self,
        lead: Duration,
        overlap: Duration,
    ) -> Result<(), StoreError> {
        let now = self.now;
        let end = now + lead + overlap;
        let mut keys = self.keys()?;
        for key in &mut keys {
            key.published_until = Some(key.published_until.map_or(end, |own| own.min(end)));
        }
        keys.retain(|key| !key.is_retired(now));
        keys.extend(
            Key::generate(now, now + lead)
                .map_err(|error| StoreError::Unavailable(error.to_string()))?,
        );
        self.save_keys(keys)
    }

    /// Deletes the keys whose overlap is over, so that no clock set back can publish them again.
    pub(super) fn drop_retired_keys(&mut self) -> Result<(), StoreError> {
        let mut keys = self.keys()?;
        keys.retain(|key| !key.is_retired(self.now));
        self.save_keys(keys)
    }

    fn save_keys(&mut self, keys: Vec<Key>) -> Result<(), StoreError> {
        self.sql.execute("DELETE FROM signing_keys", &[])?;
        for key in &keys {
            let data = self.seal("signing_keys", &key.id, key)?;
            self.sql.execute(
                "INSERT INTO signing_keys (id, data) VALUES (?1, ?2)",
                args![&key.id, data],
            )?;
        }
        self.updates.push(CacheUpdate::Keys(keys));
        Ok(())
    }

    pub(super) fn load_keys(&mut self) -> Result<(), StoreError> {
        let keys = self.keys()?;
        self.updates.push(CacheUpdate::Keys(keys));
        Ok(())
    }

    fn keys(&mut self) -> Result<Vec<Key>, StoreError> {
        let rows = self
            .sql
            .query("SELECT id, data FROM signing_keys ORDER BY id", &[])?;
        rows.into_iter()
            .map(|mut row| self.open("signing_keys", &row.text()?, row.blob()?))
            .collect()
    }
}
