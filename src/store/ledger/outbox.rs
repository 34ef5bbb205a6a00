//! The messages that wait for delivery, in one queue for each app and destination.

use std::time::Duration;

use super::Tx;
use crate::domain::outbox::OutboxMessage;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;

/// Each queue has its own bound, so that a service that is down cannot crowd out the others.
const MAX_QUEUED: i64 = 50_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Queue {
    pub(crate) app: String,
    pub(crate) destination: String,
}

/// A message that one node alone may send, until its lease ends.
pub(crate) struct Leased {
    pub(crate) id: i64,
    pub(crate) created: Time,
    /// Including this one.
    pub(crate) tries: i64,
    /// One message that cannot be read must not stop its queue.
    pub(crate) message: Result<OutboxMessage, StoreError>,
}

impl Queue {
    fn counter(&self) -> String {
        format!("outbox/{}/{}", self.app, self.destination)
    }
}

impl Tx<'_> {
    /// A full queue loses the message. Failing instead would let an outside service stop step-ups.
    pub(crate) fn add_to_outbox(&mut self, message: &OutboxMessage) -> Result<(), StoreError> {
        let queue = Queue {
            app: message.app.clone(),
            destination: message.to.to_string(),
        };
        if self.count(&queue.counter(), 1)? > MAX_QUEUED {
            tracing::error!(
                app = queue.app,
                to = queue.destination,
                "a message is lost: its outbox queue is full"
            );
            return self.count(&queue.counter(), -1).map(drop);
        }
        let id = self.count("outbox", 1)?;
        let data = self.seal("outbox", &id.to_string(), message)?;
        self.sql.execute(
            "INSERT INTO outbox (id, app, destination, subject, created, tries, due, data)
             VALUES (?1, ?2, ?3, ?4, ?5, 0, ?5, ?6)",
            args![
                id,
                &queue.app,
                &queue.destination,
                message.user.as_deref(),
                self.now,
                data
            ],
        )?;
        Ok(())
    }

    pub(crate) fn due_queues(&mut self) -> Result<Vec<Queue>, StoreError> {
        let rows = self.sql.query(
            "SELECT DISTINCT app, destination FROM outbox WHERE due <= ?1",
            args![self.now],
        )?;
        rows.into_iter()
            .map(|mut row| {
                Ok(Queue {
                    app: row.text()?,
                    destination: row.text()?,
                })
            })
            .collect()
    }

    /// Takes up to `most` messages that are due. If the node dies, they fall due again after `time`.
    pub(crate) fn lease(
        &mut self,
        queue: &Queue,
        most: i64,
        time: Duration,
    ) -> Result<Vec<Leased>, StoreError> {
        let rows = self.sql.query(
            "UPDATE outbox SET due = ?1, tries = tries + 1 WHERE id IN
                 (SELECT id FROM outbox WHERE app = ?2 AND destination = ?3 AND due <= ?4 ORDER BY due LIMIT ?5)
             RETURNING id, created, tries, data",
            args![self.now + time, &queue.app, &queue.destination, self.now, most],
        )?;
        let leased = rows.into_iter().map(|mut row| {
            let id = row.int()?;
            let created = row.time()?;
            let tries = row.int()?;
            Ok(Leased {
                id,
                created,
                tries,
                message: self.open("outbox", &id.to_string(), row.blob()?),
            })
        });
        leased.collect()
    }

    /// Sets the next try, unless the lease has run out and another node has the message.
    pub(crate) fn postpone(&mut self, leased: &Leased, wait: Duration) -> Result<(), StoreError> {
        let statement = "UPDATE outbox SET due = ?3 WHERE id = ?1 AND tries = ?2";
        self.sql
            .execute(statement, args![leased.id, leased.tries, self.now + wait])?;
        Ok(())
    }

    pub(crate) fn remove_from_outbox(&mut self, queue: &Queue, id: i64) -> Result<(), StoreError> {
        match self
            .sql
            .execute("DELETE FROM outbox WHERE id = ?1", args![id])?
        {
            0 => Ok(()),
            _ => self.count(&queue.counter(), -1).map(drop),
        }
    }

    /// Removes what has not yet been said about a user.
    pub(crate) fn erase_from_outbox(&mut self, app: &str, user: &str) -> Result<(), StoreError> {
        let statement = "DELETE FROM outbox WHERE app = ?1 AND subject = ?2 RETURNING destination";
        for mut row in self.sql.query(statement, args![app, user])? {
            let queue = Queue {
                app: app.to_owned(),
                destination: row.text()?,
            };
            self.count(&queue.counter(), -1)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::outbox::Destination;
    use crate::store::Ledger;
    use crate::util::clock::MINUTE;

    async fn in_ledger(test: impl FnOnce(&mut Tx<'_>) -> Result<(), StoreError> + Send + 'static) {
        let folder = tempfile::tempdir().unwrap();
        Ledger::embedded(&folder.path().join("ledger"), &[7; 32], MINUTE)
            .await
            .unwrap()
            .write(test)
            .await
            .unwrap();
    }

    fn add(tx: &mut Tx<'_>, name: &str, user: &str) -> Result<Queue, StoreError> {
        let to = Destination::Alert(name.to_owned());
        let queue = Queue {
            app: "bank".to_owned(),
            destination: to.to_string(),
        };
        tx.add_to_outbox(&OutboxMessage {
            app: queue.app.clone(),
            user: Some(user.to_owned()),
            to,
            payload: user.into(),
        })?;
        Ok(queue)
    }

    #[tokio::test]
    async fn an_entry_has_one_holder_until_the_lease_ends() {
        in_ledger(|tx| {
            let queue = add(tx, "chat", "ada")?;
            let first = tx.lease(&queue, 8, MINUTE)?.remove(0);
            assert!(tx.lease(&queue, 8, MINUTE)?.is_empty());
            tx.now = tx.now + MINUTE;
            let second = tx.lease(&queue, 8, MINUTE)?.remove(0);
            tx.postpone(&first, Duration::ZERO)?;
            assert_eq!(tx.due_queues()?, []);
            tx.postpone(&second, Duration::ZERO)?;
            assert_eq!(tx.due_queues()?, [queue]);
            Ok(())
        })
        .await;
    }

    #[tokio::test]
    async fn a_full_queue_takes_no_more_until_there_is_room_and_stops_no_other() {
        in_ledger(|tx| {
            let full = add(tx, "chat", "ada")?;
            tx.count(&full.counter(), MAX_QUEUED - 1)?;
            add(tx, "chat", "lost")?;
            let other = add(tx, "pager", "bo")?;
            tx.erase_from_outbox("bank", "ada")?;
            add(tx, "chat", "cy")?;
            for (queue, user) in [(full, "cy"), (other, "bo")] {
                let payloads = tx
                    .lease(&queue, 8, MINUTE)?
                    .into_iter()
                    .map(|it| it.message.unwrap().payload);
                assert_eq!(payloads.collect::<Vec<_>>(), [user]);
            }
            Ok(())
        })
        .await;
    }
}
