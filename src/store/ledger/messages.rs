//! The sealed requests and answers that holds keep, and the count of their bytes.

use bytes::Bytes;

use super::Tx;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;

pub(super) const HELD_BYTES: &str = "held_bytes";
/// What a hold counts for beyond its message, so that empty ones are bounded too.
const OVERHEAD: usize = 4096;

/// A request or a response, as a head in HTTP/1.1 form and a body.
#[derive(Clone, Default)]
pub(crate) struct Message {
    pub(crate) head: Vec<u8>,
    pub(crate) body: Bytes,
}

impl Message {
    /// What it counts for against the caps on held bytes.
    pub(crate) fn size(&self) -> usize {
        self.head.len() + self.body.len() + OVERHEAD
    }
}

impl Tx<'_> {
    pub(crate) fn message(&mut self, id: &str) -> Result<Option<Message>, StoreError> {
        let Some(mut row) = self
            .sql
            .row("SELECT message FROM held WHERE id = ?1", args![id])?
        else {
            return Ok(None);
        };
        let mut body = Bytes::from(
            self.vault
                .records
                .open(format!("held/{id}").as_bytes(), row.blob()?)?,
        );
        let length = memchr::memmem::find(&body, b"\r\n\r\n").map_or(0, |end| end + 4);
        Ok(Some(Message {
            head: body.split_to(length).to_vec(),
            body,
        }))
    }

    pub(crate) fn keep_message(&mut self, id: &str, message: &Message) -> Result<(), StoreError> {
        self.keep(id, message, None)
    }

    pub(crate) fn keep_answer(
        &mut self,
        id: &str,
        answer: &Message,
        until: Time,
    ) -> Result<(), StoreError> {
        self.keep(&format!("{id}/answer"), answer, Some(until))
    }

    pub(crate) fn take_answer(&mut self, id: &str) -> Result<Option<Message>, StoreError> {
        let id = format!("{id}/answer");
        let answer = self.message(&id)?;
        self.erase_message(&id)?;
        Ok(answer)
    }

    fn keep(
        &mut self,
        id: &str,
        message: &Message,
        expires: Option<Time>,
    ) -> Result<(), StoreError> {
        let sealed = self.vault.records.seal(
            format!("held/{id}").as_bytes(),
            &[&message.head, &*message.body].concat(),
        )?;
        let size = message.size() as i64;
        self.sql.execute(
            "INSERT INTO held (id, size, expires, message) VALUES (?1, ?2, ?3, ?4)",
            args![id, size, expires, sealed],
        )?;
        self.count(HELD_BYTES, size)?;
        Ok(())
    }

    pub(crate) fn erase_message(&mut self, id: &str) -> Result<(), StoreError> {
        match self
            .sql
            .number("DELETE FROM held WHERE id = ?1 RETURNING size", args![id])?
        {
            0 => Ok(()),
            size => self.count(HELD_BYTES, -size).map(drop),
        }
    }
}
