//! Which app a request is for, by its host, port and path.

use std::sync::Arc;

use foldhash::HashMap;
use http::request::Parts;

use super::{App, Origin, Site};
use crate::inspect::client::host_and_port;
use crate::inspect::{Unreadable, path};
use crate::util::text::fold;

#[derive(Debug, Default)]
pub(super) struct Sites {
    by_host: HashMap<String, Vec<Port>>,
}

/// What one port of one host serves.
#[derive(Debug)]
struct Port {
    number: u16,
    /// The longest path first.
    mounts: Vec<Mount>,
}

#[derive(Debug)]
struct Mount {
    path: String,
    /// Nothing where the path belongs to an app that is not served on this port.
    site: Option<Site>,
}

/// Why a request has no app.
#[derive(Debug)]
pub(crate) enum NoSite {
    Host,
    Path,
    /// The readings of its path lead to different apps, or out of its app.
    Ambiguous,
    Unreadable(Unreadable),
}

impl Sites {
    /// Fails with a public URL that is taken, and the name of the app that has it.
    pub(super) fn add<'a>(&mut self, app: &'a Arc<App>) -> Result<(), (&'a Origin, String)> {
        for origin in &app.origins {
            let ports = self.by_host.entry(origin.host.clone()).or_default();
            let mount = Mount {
                path: origin.path.clone(),
                site: Some(Site {
                    app: Arc::clone(app),
                    origin: origin.clone(),
                }),
            };
            let Some(port) = ports.iter_mut().find(|port| port.number == origin.port) else {
                ports.push(Port {
                    number: origin.port,
                    mounts: vec![mount],
                });
                continue;
            };
            let holder = port
                .apps()
                .find(|other| other.path().eq_ignore_ascii_case(&origin.path));
            match holder.map(|other| other.name.clone()) {
                Some(other) if other != app.name => return Err((origin, other)),
                Some(_) => {}
                None => port.insert(mount),
            }
        }
        Ok(())
    }

    /// Call once all apps are added. An app that lies within another at one public URL is kept out
    /// of it at all the others, where the same server might answer for both.
    pub(super) fn reserve_inner_paths(&mut self) {
        let mut inner_paths: HashMap<String, Vec<String>> = HashMap::default();
        for port in self.by_host.values().flatten() {
            for outer in port.apps() {
                let inner = port
                    .apps()
                    .map(App::path)
                    .filter(|path| is_loosely_under(path.as_bytes(), outer.path()));
                let known = inner_paths.entry(outer.name.clone()).or_default();
                known.extend(inner.map(str::to_owned));
            }
        }
        for port in self.by_host.values_mut().flatten() {
            let paths = port.apps().filter_map(|app| inner_paths.get(&app.name));
            for path in paths.flatten().cloned().collect::<Vec<_>>() {
                let is_taken = |mount: &Mount| mount.path.eq_ignore_ascii_case(&path);
                if !port.mounts.iter().any(is_taken) {
                    port.insert(Mount { path, site: None });
                }
            }
        }
    }

    pub(super) fn find(
        &self,
        authority: &str,
        is_https: bool,
        head: &Parts,
    ) -> Result<&Site, NoSite> {
        let port = self.port(authority, is_https).ok_or(NoSite::Host)?;
        let mount = match port.mounts.as_slice() {
            [only] if only.path.is_empty() => only,
            _ => port.mount(head)?,
        };
        mount.site.as_ref().ok_or(NoSite::Path)
    }

    /// The port's number matters only where a host's ports serve different apps.
    fn port(&self, authority: &str, is_https: bool) -> Option<&Port> {
        let (host, number) = host_and_port(authority)?;
        let ports = self
            .by_host
            .get(host)
            .or_else(|| self.by_host.get(&host.to_ascii_lowercase()))?;
        let (first, others) = ports.split_first()?;
        let defaults = if is_https { [443, 80] } else { [80, 443] };
        let exact = number
            .map_or(defaults, |number| [number; 2])
            .iter()
            .find_map(|number| ports.iter().find(|port| port.number == *number));
        exact.or_else(|| {
            others
                .iter()
                .all(|port| port.names().eq(first.names()))
                .then_some(first)
        })
    }
}

impl Port {
    fn apps(&self) -> impl Iterator<Item = &App> {
        self.mounts
            .iter()
            .filter_map(|mount| Some(&*mount.site.as_ref()?.app))
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.apps().map(|app| app.name.as_str())
    }

    fn insert(&mut self, mount: Mount) {
        let place = self
            .mounts
            .partition_point(|other| other.path.len() >= mount.path.len());
        self.mounts.insert(place, mount);
    }

    /// The mount to which every reading leads, whether a server compares paths strictly or not.
    fn mount(&self, head: &Parts) -> Result<&Mount, NoSite> {
        let find = |path: &[u8], is_under: fn(&[u8], &str) -> bool| {
            self.mounts.iter().find(|mount| is_under(path, &mount.path))
        };
        let sent = head.uri.path();
        let mount = find(sent.as_bytes(), is_strictly_under).ok_or(NoSite::Path)?;
        for reading in path::readings(sent, &head.headers).map_err(NoSite::Unreadable)? {
            for is_under in [is_strictly_under, is_loosely_under] {
                if !find(&reading, is_under).is_some_and(|found| std::ptr::eq(found, mount)) {
                    return Err(NoSite::Ambiguous);
                }
            }
        }
        Ok(mount)
    }
}

/// An override header has the query too.
fn is_strictly_under(path: &[u8], app_path: &str) -> bool {
    app_path.is_empty()
        || matches!(
            path.strip_prefix(app_path.as_bytes()),
            Some([] | [b'/' | b'?', ..])
        )
}

/// Whatever the case, and however many slashes there are.
fn is_loosely_under(path: &[u8], app_path: &str) -> bool {
    let path = path.split(|&byte| byte == b'?').next().unwrap_or(path);
    let mut words = path
        .split(|&byte| byte == b'/')
        .filter(|word| !word.is_empty());
    app_path.split('/').skip(1).all(|own| {
        words
            .next()
            .is_some_and(|word| fold(&String::from_utf8_lossy(word)).eq_ignore_ascii_case(own))
    })
}
