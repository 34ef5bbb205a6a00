//! The audit trail: records in a hash chain, with signed checkpoints.
//!
//! The chain covers each record's digest rather than its text, so a user can be erased from a
//! record, and old records pruned, with every later hash unchanged.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::domain::token::vault::Vault;
use crate::store::ledger::fraud::audit::{Found, HEAD, START};
use crate::store::sql::Page;
use crate::store::{Ledger, StoreError, Tx};
use crate::util::clock::Time;
use crate::util::crypto;

/// The actor of what nobody in particular did. No token can have this name.
pub(crate) const GATEWAY: &str = "stepgate";
pub(crate) const KINDS: [&str; 7] = ["attempt", "hold", "release", "review", "factors", "policy", "admin"];
/// Records in one step of a verification.
const STEP: i64 = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) id: i64,
    pub(crate) time: Time,
    pub(crate) kind: String,
    /// Empty for what concerns the whole installation.
    pub(crate) app: String,
    pub(crate) user: Option<String>,
    actor: Option<String>,
    policy: String,
    detail: Value,
    /// Without it, the digest of an erased record would confirm a guess at the text.
    salt: String,
    pub(crate) erased: bool,
}

impl Entry {
    pub(crate) fn new(kind: &str, actor: &str, policy: &str, detail: Value) -> Self {
        let (kind, actor, policy) = (kind.to_owned(), Some(actor.to_owned()), policy.to_owned());
        Self { kind, actor, policy, detail, salt: crypto::random_id(), ..Self::default() }
    }

    pub(crate) fn about(self, app: &str, user: Option<&str>) -> Self {
        Self { app: app.to_owned(), user: user.map(str::to_owned), ..self }
    }

    pub(crate) fn blanked(self) -> Self {
        let actor = self.actor.filter(|actor| Some(actor) != self.user.as_ref());
        Self { user: None, actor, detail: Value::Null, salt: String::new(), erased: true, ..self }
    }

    pub(crate) fn view(&self) -> Value {
        json!({
            "id": self.id,
            "time": self.time.to_string(),
            "kind": self.kind,
            "app": Some(&self.app).filter(|app| !app.is_empty()),
            "user": self.user,
            "actor": self.actor,
            "policy": self.policy,
            "detail": self.detail,
            "erased": self.erased,
        })
    }
}

/// The state of the chain after one record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) id: i64,
    pub(crate) hash: [u8; 32],
}

impl Link {
    /// Reads `ID:HASH`.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let read = |(id, hash): (&str, &str)| {
            Some(Self { id: id.parse().ok().filter(|id| *id > 0)?, hash: hex::decode(hash).ok()?.try_into().ok()? })
        };
        text.split_once(':').and_then(read).ok_or("expected a record's number, a colon and 64 hex digits")
    }

    fn text(self) -> String {
        format!("{}:{}", self.id, hex::encode(self.hash))
    }

    pub(crate) fn next(self, id: i64, digest: &[u8; 32]) -> Self {
        Self { id, hash: crypto::hash_parts(&[b"stepgate-audit-1", &self.hash, &id.to_be_bytes(), digest]) }
    }

    /// Why a row cannot be the one that follows.
    pub(crate) fn fault_of_next(self, found: &Found) -> Option<&'static str> {
        if found.link.id != self.id + 1 {
            Some("is missing")
        } else if !found.is_authentic {
            Some("was edited or moved")
        } else {
            (self.next(found.link.id, &found.digest) != found.link).then_some("does not follow from the one before it")
        }
    }
}

pub(crate) struct Checkpoint {
    pub(crate) link: Link,
    pub(crate) time: Time,
    pub(crate) signature: String,
}

/// Signs checkpoints. The key comes from the root key, so it outlives every rotation.
pub(crate) struct Notary(Ed25519KeyPair);

impl Notary {
    pub(crate) fn new(vault: &Vault) -> Result<Self, StoreError> {
        let seed = [b"1", b"2"].map(|half| vault.tag("audit key", &[half])).concat();
        let key = Ed25519KeyPair::from_seed_unchecked(&seed);
        key.map(Self).map_err(|_| StoreError::Damaged("the audit key cannot be derived".to_owned()))
    }

    /// Ed25519 is deterministic, so signing again is also how a signature is checked here.
    fn sign(&self, link: Link, time: Time) -> Checkpoint {
        let message = format!("stepgate-audit-1 {} {time}", link.text());
        Checkpoint { link, time, signature: crypto::base64url(self.0.sign(message.as_bytes())) }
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
            let Checkpoint { link, time, signature } = &self.checkpoint;
            tracing::info!(checkpoint = link.text(), signed_at = %time, signature, "audit trail signed");
        }
        self.checkpoint
    }
}

pub(crate) fn sign_head(tx: &mut Tx<'_>) -> Result<Signed, StoreError> {
    let head = tx.audit_end(HEAD)?;
    let checkpoint = Notary::new(tx.vault)?.sign(head, tx.now);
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
        walk = ledger.report(move |tx| walk.step(tx).map(|()| walk)).await?;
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
        let signed = tx.checkpoints(Page { offset: 0, size: 1 })?.0.pop().map(|checkpoint| checkpoint.link);
        let (newest, head) = (tx.last_audit_id()?, tx.audit_end(HEAD)?);
        let through: Vec<_> = [Some(head), signed, kept].into_iter().flatten().collect();
        Ok(Self {
            last: through.iter().map(|link| link.id).max().unwrap_or(0),
            fault: (newest > head.id).then_some((head.id + 1, "is beyond the sealed end of the chain")),
            through,
            ..Self::default()
        })
    }

    fn step(&mut self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        let rows = tx.audit_rows(self.at.id, STEP.min(self.last - self.at.id))?;
        let (signed, start) = (tx.checkpoints_within(self.at.id, self.at.id + STEP)?, tx.audit_end(START)?);
        if start.id > self.at.id {
            (self.at, self.pruned) = (start, start.id);
            return Ok(());
        }
        let notary = Notary::new(tx.vault)?;
        self.fault = rows.is_empty().then_some((self.at.id + 1, "is missing"));
        for found in rows {
            let link = found.link;
            let checkpoint = signed.iter().find(|checkpoint| checkpoint.link.id == link.id);
            let differs = self.through.iter().any(|known| known.id == link.id && *known != link)
                || checkpoint.is_some_and(|it| it.link != link || notary.sign(link, it.time).signature != it.signature);
            if let Some(why) = self.at.fault_of_next(&found).or(differs.then_some("differs from a checkpoint")) {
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
