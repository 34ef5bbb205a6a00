//! Signs checkpoints of the audit trail, and verifies its chain.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use crate::domain::audit::{Checkpoint, Link};
use crate::domain::token::vault::Vault;
use crate::store::ledger::fraud::audit::{HEAD, START};
use crate::store::sql::Page;
use crate::store::{Ledger, StoreError, Tx};
use crate::util::clock::Time;
use crate::util::crypto;

/// Records in one step of a verification.
const STEP: i64 = 1000;

/// Signs checkpoints. The key comes from the root key, so it outlives every rotation.
pub(crate) struct CheckpointSigner(Ed25519KeyPair);

impl CheckpointSigner {
    pub(crate) fn new(vault: &Vault) -> Result<Self, StoreError> {
        let seed = [b"1", b"2"]
            .map(|half| vault.tag("audit key", &[half]))
            .concat();
        let key = Ed25519KeyPair::from_seed_unchecked(&seed);
        key.map(Self)
            .map_err(|_| StoreError::Damaged("the audit key cannot be derived".to_owned()))
    }

    /// Ed25519 is deterministic, so signing again is also how a signature is checked here.
    fn sign(&self, link: Link, time: Time) -> Checkpoint {
        let message = format!("stepgate-audit-1 {} {time}", link.text());
        Checkpoint {
            link,
            time,
            signature: crypto::base64url(self.0.sign(message.as_bytes())),
        }
    }

    pub(crate) fn view(&self, checkpoint: &Checkpoint) -> Value {
        json!({
            "checkpoint": checkpoint.link.text(),
            "time": checkpoint.time.to_string(),
            "signature": checkpoint.signature,
            "public_key": crypto::base64url(self.0.public_key()),
        })
    }
}

/// A checkpoint at the head of the chain, which may have been signed before.
pub(crate) struct Signed {
    checkpoint: Checkpoint,
    is_new: bool,
}

impl Signed {
    /// Call once it is committed. A new checkpoint goes to the log, and so off this machine.
    pub(crate) fn log(self) -> Checkpoint {
        if self.is_new {
            let Checkpoint {
                link,
                time,
                signature,
            } = &self.checkpoint;
            tracing::info!(checkpoint = link.text(), signed_at = %time, signature, "audit trail signed");
        }
        self.checkpoint
    }
}

pub(crate) fn sign_head(tx: &mut Tx<'_>) -> Result<Signed, StoreError> {
    let head = tx.audit_end(HEAD)?;
    let checkpoint = CheckpointSigner::new(tx.vault)?.sign(head, tx.now);
    let is_new = head.id > 0 && tx.add_checkpoint(&checkpoint)?;
    Ok(Signed { checkpoint, is_new })
}

/// Signs the chain as it is now.
pub(crate) async fn checkpoint(ledger: &Ledger) -> Result<Checkpoint, StoreError> {
    Ok(ledger.write(sign_head).await?.log())
}

/// A walk along the chain.
#[derive(Default)]
struct Walk {
    at: Link,
    /// Links that the chain has to pass through: its head, and a checkpoint kept elsewhere.
    through: Vec<Link>,
    /// The highest number that anything says exists.
    last: i64,
    pruned: i64,
    records: u64,
    erased: u64,
    checkpoints: u64,
    fault: Option<(i64, &'static str)>,
}

/// Checks the whole chain, in steps that let other reports in between.
pub(crate) async fn verify(ledger: &Ledger, kept: Option<Link>) -> Result<Value, StoreError> {
    let mut walk = ledger.report(move |tx| Walk::begin(tx, kept)).await?;
    while walk.fault.is_none() && walk.at.id < walk.last {
        walk = ledger
            .report(move |tx| walk.step(tx).map(|()| walk))
            .await?;
    }
    Ok(json!({
        "ok": walk.fault.is_none(),
        "fault": walk.fault.map(|(id, why)| json!({"record": id, "message": format!("record {id} {why}")})),
        "records": walk.records,
        "erased": walk.erased,
        "pruned": walk.pruned,
        "checkpoints": walk.checkpoints,
        "head": walk.at.text(),
    }))
}

impl Walk {
    fn begin(tx: &mut Tx<'_>, kept: Option<Link>) -> Result<Self, StoreError> {
        // The head is read last, so a record that is added meanwhile cannot seem to be beyond it.
        let signed = tx
            .checkpoints(Page { offset: 0, size: 1 })?
            .0
            .pop()
            .map(|checkpoint| checkpoint.link);
        let (newest, head) = (tx.last_audit_id()?, tx.audit_end(HEAD)?);
        let through: Vec<_> = [Some(head), signed, kept].into_iter().flatten().collect();
        Ok(Self {
            last: through.iter().map(|link| link.id).max().unwrap_or(0),
            fault: (newest > head.id)
                .then_some((head.id + 1, "is beyond the sealed end of the chain")),
            through,
            ..Self::default()
        })
    }

    fn step(&mut self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        let rows = tx.audit_rows(self.at.id, STEP.min(self.last - self.at.id))?;
        let (signed, start) = (
            tx.checkpoints_within(self.at.id, self.at.id + STEP)?,
            tx.audit_end(START)?,
        );
        if start.id > self.at.id {
            (self.at, self.pruned) = (start, start.id);
            return Ok(());
        }
        let notary = CheckpointSigner::new(tx.vault)?;
        self.fault = rows.is_empty().then_some((self.at.id + 1, "is missing"));
        for found in rows {
            let link = found.link;
            let checkpoint = signed
                .iter()
                .find(|checkpoint| checkpoint.link.id == link.id);
            let differs = self
                .through
                .iter()
                .any(|known| known.id == link.id && *known != link)
                || checkpoint.is_some_and(|it| {
                    it.link != link || notary.sign(link, it.time).signature != it.signature
                });
            if let Some(why) = found
                .error_after(self.at)
                .or(differs.then_some("differs from a checkpoint"))
            {
                self.fault = Some((self.at.id + 1, why));
                break;
            }
            self.at = link;
            self.records += 1;
            self.erased += u64::from(found.is_erased);
            self.checkpoints += u64::from(checkpoint.is_some());
        }
        Ok(())
    }
}
