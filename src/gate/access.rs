//! Whom a hold answers to. To anyone else it does not exist.

use http::request::Parts;

use super::context::RequestContext;
use super::refusal::Refusal;
use crate::domain::hold::{Hold, Kind};
use crate::service::identity::{Basis, Caller, Unidentified};
use crate::util::clock::{HOUR, Time};
use crate::util::crypto;

const LINK_COOKIE: &str = "stepgate_link";

pub(super) struct Access {
    pub(super) hold: Hold,
    /// It is the client that made the hold, rather than another device of the same person.
    pub(super) is_owner: bool,
    /// Who is signed in on this request. If anyone is, it is the hold's user.
    pub(super) caller: Result<Caller, Unidentified>,
}

pub(super) async fn load(
    cx: &mut RequestContext<'_>,
    head: &Parts,
    id: &str,
) -> Result<Access, Refusal> {
    let app = cx.app();
    let hold = cx
        .services()
        .holds
        .find(app, id)
        .await?
        .ok_or(Refusal::NotFound)?;
    let about = &hold.about;
    let device = cx.known_device();
    let caller = match about.kind {
        Kind::Anonymous | Kind::SignIn => Err(Unidentified::Unknown),
        Kind::Request | Kind::Account => cx.identify(head, Time::now()).await,
    };
    let has_credential = match &caller {
        Ok(caller) if *caller.user != about.user => return Err(Refusal::NotFound),
        // Identity by header has no session id. It is enough only for a client with no device
        // cookie; otherwise the device has to match.
        Ok(caller) if caller.basis == Basis::Device => device.is_none(),
        Ok(Caller {
            assurance: Some(token),
            ..
        }) if token.is_stepped_up(app, &hold) => true,
        Ok(caller) => caller.session == about.session,
        Err(error) if error.is_outage() => return Err(error.clone().into()),
        Err(Unidentified::Challenged(_)) if about.is_remote && has_link(cx, head, &hold) => false,
        Err(challenge @ Unidentified::Challenged(_)) => return Err(challenge.clone().into()),
        Err(_) => false,
    };
    let is_owner = has_credential || device == Some(about.device);
    let may_see = is_owner || (about.is_remote && (caller.is_ok() || has_link(cx, head, &hold)));
    if !may_see {
        return Err(Refusal::NotFound);
    }
    Ok(Access {
        hold,
        is_owner,
        caller,
    })
}

/// The address of a hold's page. If it may be approved elsewhere, the address lets any browser
/// see it; approving still takes a factor.
pub(super) fn url(cx: &RequestContext<'_>, hold: &Hold) -> String {
    let key = if hold.about.is_remote {
        format!("?key={}", link_key(cx, hold))
    } else {
        String::new()
    };
    format!("{}{}{key}", hold.about.origin, hold.path())
}

fn link_key(cx: &RequestContext<'_>, hold: &Hold) -> String {
    hex::encode(cx.shared().vault.tag("link", &[hold.id.as_bytes()]))
}

/// The key moves into a cookie, for the steps that follow.
fn has_link(cx: &mut RequestContext<'_>, head: &Parts, hold: &Hold) -> bool {
    let key = link_key(cx, hold);
    let is_key = |given: &[u8]| crypto::same(given, key.as_bytes());
    let query = head.uri.query().unwrap_or_default();
    let mut in_query = query
        .split('&')
        .filter_map(|pair| pair.strip_prefix("key="));
    if in_query.any(|given| is_key(given.as_bytes())) {
        cx.client
            .set_cookie(LINK_COOKIE, &key, hold.expires.since(Time::now()) + HOUR);
        return true;
    }
    cx.client.cookies(LINK_COOKIE).any(is_key)
}
