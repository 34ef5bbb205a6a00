//! Queues the webhooks that announce a new fraud event.

use serde_json::json;

use crate::domain::fraud::event::Event;
use crate::domain::outbox::{Destination, OutboxMessage};
use crate::policy::App;
use crate::store::{StoreError, Tx};

pub(super) fn queue(tx: &mut Tx<'_>, app: &App, event: &Event) -> Result<(), StoreError> {
    for alert in app
        .alerts
        .iter()
        .filter(|alert| alert.covers(&event.rule, event.severity))
    {
        tx.add_to_outbox(&OutboxMessage {
            app: event.request.app.clone(),
            user: Some(event.request.user.clone()),
            to: Destination::Alert(alert.name.clone()),
            payload: json!({"id": format!("event-{}", event.id), "type": "fraud_event", "event": event.view()}),
        })?;
    }
    Ok(())
}
