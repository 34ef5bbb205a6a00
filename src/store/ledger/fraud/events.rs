//! Fraud events, and analysts' verdicts on decisions.

use super::{Listed, Tx};
use crate::domain::fraud::event::Event;
use crate::domain::fraud::review::Verdict;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;

impl Listed for Event {
    const TABLE: &'static str = "events";

    fn position(&self) -> (Time, i64) {
        (self.time, self.id)
    }
}

impl Listed for Verdict {
    const TABLE: &'static str = "verdicts";

    fn position(&self) -> (Time, i64) {
        (self.time, self.id)
    }
}

impl Tx<'_> {
    pub(crate) fn event(&mut self, id: i64) -> Result<Option<Event>, StoreError> {
        Ok(self.listed("WHERE id = ?1", args![id])?.pop())
    }

    pub(crate) fn events_of_decision(&mut self, decision: &str) -> Result<Vec<Event>, StoreError> {
        self.listed("WHERE decision = ?1 ORDER BY id", args![decision])
    }

    /// Gives the event its id, and stores it.
    pub(crate) fn add_event(&mut self, event: &mut Event) -> Result<(), StoreError> {
        event.id = self.count("events", 1)?;
        let request = &event.request;
        let data = self.seal(Event::TABLE, &event.id.to_string(), event)?;
        self.sql.execute(
            "INSERT INTO events (id, time, app, subject, rule, severity, status, flag, decision, data)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)",
            args![
                event.id,
                event.time,
                &request.app,
                &request.user,
                &event.rule,
                event.severity as i64,
                event.status.name(),
                event.flag.name(),
                &request.decision,
                data
            ],
        )?;
        self.count_event(event, 1)
    }

    pub(crate) fn change_event(
        &mut self,
        before: &Event,
        change: impl FnOnce(&mut Event),
    ) -> Result<Event, StoreError> {
        let mut event = before.clone();
        change(&mut event);
        let data = self.seal(Event::TABLE, &event.id.to_string(), &event)?;
        self.sql.execute(
            "UPDATE events SET status = ?2, flag = ?3, data = ?4 WHERE id = ?1",
            args![event.id, event.status.name(), event.flag.name(), data],
        )?;
        if (event.status, event.flag) != (before.status, before.flag) {
            self.count_event(before, -1)?;
            self.count_event(&event, 1)?;
        }
        Ok(event)
    }

    pub(super) fn remove_event(&mut self, event: &Event) -> Result<(), StoreError> {
        self.sql
            .execute("DELETE FROM events WHERE id = ?1", args![event.id])?;
        self.count_event(event, -1)
    }

    pub(crate) fn verdict(&mut self, decision: &str) -> Result<Option<Verdict>, StoreError> {
        Ok(self.listed("WHERE decision = ?1", args![decision])?.pop())
    }

    /// Gives the verdict its id, and stores it in place of any earlier one on that decision.
    pub(crate) fn save_verdict(&mut self, verdict: &mut Verdict) -> Result<(), StoreError> {
        verdict.id = self.count("verdicts", 1)?;
        let request = &verdict.request;
        let data = self.seal(Verdict::TABLE, &verdict.id.to_string(), verdict)?;
        self.sql.execute(
            "DELETE FROM verdicts WHERE decision = ?1",
            args![&request.decision],
        )?;
        let statement = "INSERT INTO verdicts (id, time, app, subject, decision, data) VALUES (?1, ?2, ?3, ?4, ?5, ?6)";
        self.sql.execute(
            statement,
            args![
                verdict.id,
                verdict.time,
                &request.app,
                &request.user,
                &request.decision,
                data
            ],
        )?;
        Ok(())
    }
}
