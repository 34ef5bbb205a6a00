//! Reads a small request at once, and a costly one on another thread.
//!
//! A body's size does not tell its cost, since it may inflate or repeat long names. So reading
//! starts with little effort allowed, and starts again with more each time that it runs out.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use smallvec::SmallVec;

use super::{Input, SelectError, Selection};
use crate::domain::risk::RouteMatch;
use crate::inspect::Unreadable;
use crate::inspect::field::FieldValue;
use crate::inspect::params::Bounds;
use crate::inspect::router::Match;
use crate::policy::{App, Target};
use crate::util::offload::{self, INLINE_BYTES, MEDIUM_BYTES};

/// An [`RouteMatch`] that borrows nothing, and so can move to another thread.
pub(crate) struct OwnedRouteMatch {
    target: Target,
    fields: SmallVec<[FieldValue; 2]>,
}

impl OwnedRouteMatch {
    pub(crate) fn new(app: &App, matched: RouteMatch<'_>) -> Self {
        let index = app
            .routes
            .iter()
            .position(|route| std::ptr::eq(route, matched.route));
        Self {
            target: index.map_or(Target::SignIn, Target::Route),
            fields: matched.fields,
        }
    }

    pub(crate) fn into_match(self, app: &App) -> RouteMatch<'_> {
        RouteMatch {
            route: super::route(app, self.target).unwrap_or(&app.sign_in),
            fields: self.fields,
        }
    }
}

/// `before_costly` runs ahead of any work on another thread, and can refuse the request cheaply.
pub(crate) async fn read<'a>(
    app: &'a Arc<App>,
    bounds: Bounds,
    head: &Parts,
    body: &Bytes,
    candidates: &[Match<Target>],
    before_costly: impl AsyncFnOnce() -> Result<(), SelectError>,
) -> Result<Selection<'a>, SelectError> {
    let input = Input {
        app,
        bounds,
        head,
        body,
        candidates,
    };
    match input.select(INLINE_BYTES) {
        Err(SelectError::Unreadable(Unreadable::TooCostly)) => {}
        selected => return selected,
    }
    Box::pin(async {
        before_costly().await?;
        read_apart(app, bounds, head, body, candidates).await
    })
    .await
}

async fn read_apart<'a>(
    app: &'a Arc<App>,
    bounds: Bounds,
    head: &Parts,
    body: &Bytes,
    candidates: &[Match<Target>],
) -> Result<Selection<'a>, SelectError> {
    let policy = Arc::clone(app);
    let head = head.clone();
    let bytes = body.clone();
    let candidates = candidates.to_vec();
    let select = move |effort| {
        let input = Input {
            app: &policy,
            bounds,
            head: &head,
            body: &bytes,
            candidates: &candidates,
        };
        let Selection {
            matches,
            claimed_user,
            in_fields,
            sign_in,
            is_sign_out,
        } = input.select(effort)?;
        let matches: Vec<_> = matches
            .into_iter()
            .map(|matched| OwnedRouteMatch::new(&policy, matched))
            .collect();
        Ok((matches, claimed_user, in_fields, sign_in, is_sign_out))
    };
    let (matches, claimed_user, in_fields, sign_in, is_sign_out) =
        escalate(body.len(), select).await?;
    let matches = matches
        .into_iter()
        .map(|matched| matched.into_match(app))
        .collect();
    Ok(Selection {
        matches,
        claimed_user,
        in_fields,
        sign_in,
        is_sign_out,
    })
}

/// Calls `read` with each larger effort in turn, until it has enough for a body of this length.
pub(crate) async fn escalate<T: Send + 'static>(
    body_bytes: usize,
    read: impl Fn(usize) -> Result<T, SelectError> + Send + Sync + 'static,
) -> Result<T, SelectError> {
    let read = Arc::new(read);
    for effort in [INLINE_BYTES, MEDIUM_BYTES, usize::MAX] {
        if effort < body_bytes {
            continue;
        }
        let read = Arc::clone(&read);
        match offload::run(effort, move || read(effort)).await? {
            Err(SelectError::Unreadable(Unreadable::TooCostly)) => {}
            result => return result,
        }
    }
    Err(Unreadable::TooCostly.into())
}
