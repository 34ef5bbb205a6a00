//! The evidence for an auditor: step-up attempts, the audit trail and its checkpoints.

use serde_json::json;

use super::call::{self, Call, Reply};
use super::change::AuditedReply;
use super::error::Error;
use super::listing::{self, Listing};
use crate::domain::audit::{AuditRecord, KINDS, Link};
use crate::service::audit::{self, CheckpointSigner};
use crate::store::ledger::attempts::Attempt;
use crate::store::ledger::fraud::{NEWEST_FIRST, OLDEST_FIRST};

fn order(call: &Call) -> Result<&'static str, Error> {
    Ok(call
        .choice("sort", &[("-time", NEWEST_FIRST), ("time", OLDEST_FIRST)])?
        .unwrap_or(NEWEST_FIRST))
}

pub(super) async fn attempts(call: &Call) -> Reply {
    call.takes(&listing::parameters(&["method"]))?;
    let listing = Listing::<Attempt> {
        query: call.scope()?.with_text("method", call.text("method")),
        order: order(call)?,
        view: |attempt| json!(attempt),
        total: |tx, query| tx.total_of::<Attempt>(query),
        columns: &[
            "id", "time", "app", "user", "hold", "action", "tier", "method", "result", "reason",
            "policy", "evidence",
        ],
    };
    listing.reply(call).await
}

pub(super) async fn list(call: &Call) -> Reply {
    call.takes(&listing::parameters(&["kind"]))?;
    let listing = Listing {
        query: call.scope()?.with_text(
            "kind",
            call.choice("kind", &KINDS.map(|kind| (kind, kind)))?,
        ),
        order: order(call)?,
        view: AuditRecord::view,
        total: |tx, query| tx.total_of::<AuditRecord>(query),
        columns: &[
            "id", "time", "kind", "app", "user", "actor", "policy", "detail", "erased",
        ],
    };
    listing.reply(call).await
}

pub(super) async fn verify(call: &Call) -> Reply {
    call.takes(&["checkpoint"])?;
    let checkpoint = call.parse("checkpoint", Link::parse)?;
    call::ok(&audit::verify(&call.shared.ledger, checkpoint).await?)
}

pub(super) async fn checkpoints(call: &Call) -> Reply {
    call.takes(&["page", "page_size"])?;
    let page = call.page()?;
    let signer = CheckpointSigner::new(&call.shared.ledger.vault)?;
    let (checkpoints, total) = call
        .shared
        .ledger
        .report(move |tx| tx.checkpoints(page))
        .await?;
    call::list(
        checkpoints.iter().map(|checkpoint| signer.view(checkpoint)),
        total,
    )
}

pub(super) async fn sign(call: &Call) -> AuditedReply {
    let signer = CheckpointSigner::new(&call.shared.ledger.vault)?;
    let record = call.route.record(call);
    let signed = call.commit(move |tx| {
        // The record comes first, so that the checkpoint covers it.
        tx.audit(record)?;
        Ok(audit::sign_head(tx)?)
    });
    signed
        .await?
        .reply(|signed| call::ok(&signer.view(&signed.log())))
}
