//! Whom a hold answers to. To anyone else it does not exist.

use http::request::Parts;

use super::refusal::Refusal;
use super::visit::Visit;
use crate::clock::Time;
use crate::hold::{Hold, Kind};
use crate::identity::{Caller, Unidentified};
use crate::policy::identity::Source;
use crate::store::StoreError;

pub(super) struct Access {
    pub(super) hold: Hold,
    /// It is the client that made the hold, rather than another device of the same person.
    pub(super) is_owner: bool,
    /// Who is signed in on this request. If anyone is, it is the hold's user.
    pub(super) caller: Result<Caller, Unidentified>,
}

pub(super) async fn load(visit: &mut Visit<'_>, head: &Parts, id: &str) -> Result<Access, Refusal> {
    if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(Refusal::NotFound);
    }
    let (id, verifier) = (id.to_owned(), visit.verifier());
    let hold = visit.node().ledger.read(move |tx| {
        let Some(mut hold) = tx.hold(&id)?.filter(|hold| hold.about.app == verifier.app.name) else { return Ok(None) };
        verifier.offer(tx, &mut hold)?;
        Ok::<_, StoreError>(Some(hold))
    });
    let hold = hold.await?.ok_or(Refusal::NotFound)?;
    let (about, device) = (&hold.about, visit.known_device());
    let caller = match about.kind {
        Kind::Anonymous | Kind::SignIn => Err(Unidentified::Unknown),
        Kind::Request | Kind::Account => visit.identify(&head.headers, Time::now()).await,
    };
    let has_credential = match &caller {
        Ok(caller) if *caller.user != about.user => return Err(Refusal::NotFound),
        // A header has no session of its own, so for a client without cookies it is all there is.
        Ok(_) if matches!(visit.app().identity.source, Source::Header(_)) => device.is_none(),
        Ok(caller) => caller.session == about.session,
        Err(error @ (Unidentified::Store(_) | Unidentified::ProviderAway)) => return Err(error.clone().into()),
        Err(_) => false,
    };
    let is_owner = has_credential || device == Some(about.device);
    if is_owner || (about.is_remote && caller.is_ok()) {
        Ok(Access { hold, is_owner, caller })
    } else {
        Err(Refusal::NotFound)
    }
}
