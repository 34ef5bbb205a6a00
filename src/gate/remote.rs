//! Holds whose client knows nothing of the gateway. Either its connection waits for an approval
//! from another device, or the gateway releases the hold by itself and keeps the answer.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;
use serde_json::json;
use tokio::sync::broadcast::error::RecvError;

use super::access::{self, Access};
use super::hang_up::OnHangUp;
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, Gate, deliver, hold_page, holding, release, steps};
use crate::domain::hold::{Hold, State};
use crate::gate::pages::{self, Page};
use crate::policy::Site;
use crate::proxy::{Body, Peer, wire};
use crate::server::node::Node;
use crate::service::identity::Caller;
use crate::store::ledger::holds::Message;
use crate::store::{StoreError, Tx};
use crate::util::clock::{DAY, HOUR, Time};

/// The note that says until when an answer is kept.
const ANSWER: &str = "answer";
const ANNOUNCED: &str = "announced";
const MAILS_AN_HOUR: usize = 10;
/// An owner who is present gets this long to release the hold in the ordinary way.
const HEAD_START: Duration = Duration::from_secs(2);
const ROUND: Duration = Duration::from_secs(1);

/// Mails the owner a link to the hold's page, once. Opening it approves nothing.
pub(super) async fn announce(visit: &Visit<'_>, hold: &Hold) -> Result<(), StoreError> {
    let Some(mailer) = visit.node().mailer.as_ref().filter(|_| hold.state(Time::now()) == State::Pending) else {
        return Ok(());
    };
    let id = hold.id.clone();
    let to = visit.node().ledger.write(move |tx| {
        let Some(mut hold) = tx.hold(&id)?.filter(|hold| !hold.notes.contains_key(ANNOUNCED)) else { return Ok(None) };
        hold.set_note(ANNOUNCED, &true);
        tx.save_hold(&hold)?;
        let (about, now) = (&hold.about, tx.now);
        let is_allowed =
            tx.change_standing(&about.app, &about.user, |it| it.take(ANNOUNCED, MAILS_AN_HOUR, HOUR, now).is_ok())?;
        Ok::<_, StoreError>(
            tx.factors(&about.app, &about.user)?.and_then(|factors| factors.email).filter(|_| is_allowed),
        )
    });
    to.await?
        .into_iter()
        .for_each(|to| mailer.post(steps::mail_about(visit, hold, to, "waiting", access::url(visit, hold))));
    Ok(())
}

/// Keeps the request open until its hold is settled or `patience` is up.
pub(super) async fn wait(
    visit: &mut Visit<'_>,
    head: &Parts,
    mut hold: Hold,
    caller: Caller,
    patience: Duration,
) -> Answer {
    let node = visit.node();
    let (mut changes, deadline) = (node.ledger.known.holds.subscribe(), tokio::time::Instant::now() + patience);
    // Nobody would get the answer of a release that is made for a client who has gone.
    visit.hang_up.set(OnHangUp::Cancel);
    while matches!(hold.state(Time::now()), State::Pending | State::InReview) {
        if tokio::time::Instant::now() >= deadline || node.is_draining.load(std::sync::atomic::Ordering::Relaxed) {
            return Ok(holding::unverified(visit, &hold));
        }
        let news = async {
            loop {
                match changes.recv().await {
                    Ok(change) if change.id != hold.id => {}
                    Ok(_) | Err(RecvError::Lagged(_) | RecvError::Closed) => break,
                }
            }
        };
        let _ = tokio::time::timeout_at(deadline.min(tokio::time::Instant::now() + ROUND * 2), news).await;
        let id = hold.id.clone();
        hold = node.ledger.read(move |tx| tx.hold(&id)).await?.ok_or(Refusal::NotFound)?;
    }
    visit.hang_up.set(OnHangUp::Finish);
    release::release(visit, head, Access { hold, is_owner: true, caller: Ok(caller) }).await
}

/// The holds that the signed-in person can approve from this device.
pub(super) async fn list(visit: &mut Visit<'_>, head: &Parts) -> Answer {
    let (app, user) = (visit.app(), visit.identify(&head.headers, Time::now()).await?.user);
    let name = app.name.clone();
    let holds = visit.node().ledger.read(move |tx| tx.open_holds_of(&name, &user)).await?;
    let waiting = holds.iter().filter(|hold| hold.about.is_remote && hold.state(Time::now()) == State::Pending);
    let items: Vec<_> = waiting.map(|hold| hold_page::view(visit, hold)).collect();
    let list = json!({"total": items.len(), "items": items});
    Ok(match visit.audience.is_navigation {
        true => Page::new(Some(&app.look), visit.audience.languages.as_ref()).respond(
            StatusCode::OK,
            "approvals.html",
            list,
        ),
        false => pages::json(StatusCode::OK, &list),
    })
}

pub(super) fn has_answer(hold: &Hold) -> bool {
    hold.note::<Time>(ANSWER).is_some_and(|until| until > Time::now())
}

pub(super) fn keep_answer(tx: &mut Tx<'_>, hold: &mut Hold, answer: &Message) -> Result<(), StoreError> {
    hold.set_note(ANSWER, &(tx.now + DAY));
    tx.keep_answer(&hold.id, answer, tx.now + DAY)
}

/// Hands over the kept answer, once.
pub(super) async fn collect(visit: &Visit<'_>, hold: &Hold) -> Answer {
    let id = hold.id.clone();
    let answer = visit.node().ledger.write(move |tx| {
        let mut hold = tx.hold(&id)?.ok_or(Refusal::NotFound)?;
        hold.notes.remove(ANSWER);
        tx.save_hold(&hold)?;
        tx.take_answer(&id)?.ok_or(Refusal::Ended(State::Released))
    });
    let Message { head, body } = answer.await?;
    wire::thaw_response(&head, Body::Whole(body)).ok_or(Refusal::Internal("a kept answer does not parse"))
}

/// Releases verified holds that ask for it, until the node drains. Every node may run this: the
/// claim decides which of them sends.
pub(crate) async fn release_late(node: Arc<Node>) {
    let (gate, peer) = (Gate::start(&node), Rc::new(Peer::local()));
    while !node.is_draining.load(std::sync::atomic::Ordering::Relaxed) {
        let holds = node.ledger.read(|tx| tx.self_releasing()).await.unwrap_or_default();
        let snapshot = node.policy.load_full();
        let due = holds.iter().filter(|hold| Time::now().since(hold.changed) >= HEAD_START).filter_map(|hold| {
            let app = snapshot.app(&hold.about.app)?;
            let origin = app.origins.iter().find(|origin| origin.text == hold.about.origin).or(app.origins.first())?;
            let (site, gate, peer) = (Site { app: Arc::clone(app), origin: origin.clone() }, &gate, &peer);
            Some(async move {
                if let Err(refusal) = deliver::send(&Visit::detached(gate, &site, peer), hold, None).await {
                    tracing::debug!(app = hold.about.app, "a hold was not released: {refusal}");
                }
            })
        });
        futures_util::future::join_all(due).await;
        tokio::time::sleep(ROUND).await;
    }
}
