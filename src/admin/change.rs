//! The one way in which an admin action changes the ledger: together with its audit record.
//!
//! The route table takes only an [`AuditedReply`] from a route that is not a `GET`, and only this
//! module makes one. So a handler that forgets to commit through it does not compile.

use http::Response;

use super::call::{Call, Reply};
use super::error::Error;
use crate::proxy::Body;
use crate::store::Tx;

/// The result of a change that was committed with its audit record.
pub(super) struct Audited<T>(T);

pub(super) type AuditedReply = Result<Audited<Response<Body>>, Error>;

impl<T> Audited<T> {
    pub(super) fn get(&self) -> &T {
        &self.0
    }

    pub(super) fn reply(self, respond: impl FnOnce(T) -> Reply) -> AuditedReply {
        respond(self.0).map(Audited)
    }
}

impl Audited<Response<Body>> {
    pub(super) fn into_response(self) -> Response<Body> {
        self.0
    }
}

/// For a call that has nothing to audit, such as the dry run of a review.
pub(super) fn unchanged(reply: Reply) -> AuditedReply {
    reply.map(Audited)
}

impl Call {
    /// Runs `work` and adds the call's audit record, in one transaction.
    pub(super) async fn commit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<Audited<T>, Error> {
        self.shared.ledger.write(self.with_record(work)).await
    }

    /// As [`Self::commit`], for work that may take long.
    pub(super) async fn commit_bulk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<Audited<T>, Error> {
        self.shared.ledger.bulk(self.with_record(work)).await
    }

    fn with_record<T, W>(
        &self,
        work: W,
    ) -> impl FnOnce(&mut Tx<'_>) -> Result<Audited<T>, Error> + use<T, W>
    where
        W: FnOnce(&mut Tx<'_>) -> Result<T, Error>,
    {
        let record = self.route.record_of_change(self);
        move |tx| {
            let result = work(tx)?;
            if let Some(record) = record {
                tx.audit(record)?;
            }
            Ok(Audited(result))
        }
    }
}
