//! Whom a hold answers to. To anyone else it does not exist.

use http::request::Parts;

use super::refusal::Refusal;
use super::visit::Visit;
use crate::domain::hold::{Hold, Kind};
use crate::policy::identity::Source;
use crate::service::identity::{Caller, Unidentified};
use crate::store::StoreError;
use crate::util::clock::Time;
use crate::util::crypto;

const LINK_COOKIE: &str = "stepgate_link";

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
        Ok(Caller { assurance: Some(token), .. }) if visit.verifier().is_stepped_up(&hold, token) => true,
        Ok(caller) => caller.session == about.session,
        Err(error @ (Unidentified::Store(_) | Unidentified::ProviderAway)) => return Err(error.clone().into()),
        Err(_) => false,
    };
    let is_owner = has_credential || device == Some(about.device);
    if is_owner || (about.is_remote && (caller.is_ok() || has_link(visit, head, &hold))) {
        Ok(Access { hold, is_owner, caller })
    } else {
        Err(Refusal::NotFound)
    }
}

/// The address of a hold's page. If it may be approved elsewhere, the address lets any browser
/// see it; approving still takes a factor.
pub(super) fn url(visit: &Visit<'_>, hold: &Hold) -> String {
    let key = if hold.about.is_remote { format!("?key={}", link_key(visit, hold)) } else { String::new() };
    format!("{}{}{key}", hold.about.origin, hold.path())
}

fn link_key(visit: &Visit<'_>, hold: &Hold) -> String {
    hex::encode(visit.node().ledger.vault.tag("link", &[hold.id.as_bytes()]))
}

/// The key moves into a cookie, for the steps that follow.
fn has_link(visit: &mut Visit<'_>, head: &Parts, hold: &Hold) -> bool {
    let key = link_key(visit, hold);
    let is_key = |given: &[u8]| crypto::same(given, key.as_bytes());
    let mut given = head.uri.query().unwrap_or_default().split('&').filter_map(|pair| pair.strip_prefix("key="));
    if given.any(|given| is_key(given.as_bytes())) {
        visit.set_cookie(LINK_COOKIE, &key, hold.expires.since(Time::now()) + crate::util::clock::HOUR);
        return true;
    }
    visit.cookies(LINK_COOKIE).any(is_key)
}
