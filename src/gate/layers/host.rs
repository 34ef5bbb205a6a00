//! Finds the app that a request's host and path name. The request keeps that policy, whatever is reloaded meanwhile.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use foldhash::HashMap;
use http::Response;
use http::request::Parts;

use super::admission::Admitted;
use super::step::Step;
use crate::gate::Shared;
use crate::gate::refusal::Refusal;
use crate::inspect::client;
use crate::policy::{NoSite, Site, Snapshot};
use crate::proxy::{Body, headers};

pub(super) struct Host {
    shared: Arc<Shared>,
    sites: RefCell<Sites>,
}

/// This worker's copies of the sites, so that requests count references on their own thread and
/// not on a cache line that all workers share.
struct Sites {
    live: Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>,
    snapshot: Arc<Snapshot>,
    /// By the address of each original in `snapshot`.
    copies: HashMap<*const Site, Rc<Site>>,
}

impl Host {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        let sites = Sites {
            live: Cache::new(Arc::clone(&shared.policy)),
            snapshot: shared.policy.load_full(),
            copies: HashMap::default(),
        };
        Self {
            shared: Arc::clone(shared),
            sites: RefCell::new(sites),
        }
    }

    fn site(&self, Admitted { head, peer, .. }: &Admitted) -> Result<Rc<Site>, Refusal> {
        let claims_https = || {
            head.headers
                .get(headers::X_FORWARDED_PROTO)
                .is_some_and(|scheme| scheme == "https")
        };
        let is_https = peer.is_tls || (peer.is_trusted && claims_https());
        let authority = client::authority(head).map_err(Refusal::Malformed)?;
        self.sites
            .borrow_mut()
            .find(authority, is_https, head)
            .map_err(|cause| match cause {
                NoSite::Host => Refusal::UnknownHost,
                NoSite::Path => Refusal::NotFound,
                NoSite::Ambiguous => {
                    Refusal::Malformed("this path can be read as lying outside its app")
                }
                NoSite::Unreadable(cause) => cause.into(),
            })
    }
}

impl Sites {
    fn find(&mut self, authority: &str, is_https: bool, head: &Parts) -> Result<Rc<Site>, NoSite> {
        let live = self.live.load();
        if !Arc::ptr_eq(live, &self.snapshot) {
            self.snapshot = Arc::clone(live);
            self.copies.clear();
        }
        let site = self.snapshot.site(authority, is_https, head)?;
        let copy = self
            .copies
            .entry(site)
            .or_insert_with(|| Rc::new(site.clone()));
        Ok(Rc::clone(copy))
    }
}

impl Step for Host {
    type In = Admitted;
    type Out = (Admitted, Rc<Site>);

    fn run(&self, request: Admitted) -> ControlFlow<Response<Body>, Self::Out> {
        match self.site(&request) {
            Ok(site) => ControlFlow::Continue((request, site)),
            Err(refusal) => ControlFlow::Break(super::refuse(
                &self.shared,
                &request.head,
                request.body,
                refusal,
            )),
        }
    }
}
