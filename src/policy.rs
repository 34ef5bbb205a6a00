//! Policy files, compiled to an immutable [`Snapshot`].

pub(crate) mod alerts;
pub(crate) mod app_path;
pub(crate) mod biometric;
pub(crate) mod diagnostic;
pub(crate) mod engines;
pub(crate) mod expr;
pub(crate) mod files;
pub(crate) mod identity;
pub(crate) mod item;
pub(crate) mod limits;
pub(crate) mod lints;
pub(crate) mod lists;
pub(crate) mod methods;
mod parse;
mod reload;
pub(crate) mod route;
mod secrets;
pub(crate) mod signals;
mod sites;
pub(crate) mod step_up;
pub(crate) mod theme;
pub(crate) mod token;
mod upstream;
mod yaml;

use std::path::Path;
use std::sync::Arc;

use http::request::Parts;

use self::alerts::Alert;
use self::diagnostic::Report;
use self::engines::EngineList;
use self::identity::Identity;
pub(crate) use self::reload::Loader;
use self::route::Route;
use self::signals::Signals;
pub(crate) use self::sites::NoSite;
use self::sites::Sites;
use self::step_up::{StepUp, Tier};
use self::theme::Theme;
use crate::inspect::router::Router;
use crate::util::crypto;
use crate::util::upstream::Upstream;

/// Every app's policy at one moment.
#[derive(Debug)]
pub(crate) struct Snapshot {
    /// With one app, this is that app's version.
    pub(crate) version: String,
    pub(crate) apps: Vec<Arc<App>>,
    sites: Sites,
}

/// An app under one of its public URLs.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub(crate) app: Arc<App>,
    pub(crate) origin: Origin,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// `https://bank.example`, with no path and no trailing slash.
    pub(crate) text: String,
    /// Empty, or `/tracker` with no trailing slash. All of an app's public URLs have the same.
    pub(crate) path: String,
    /// `text` and then `path`.
    pub(crate) url: String,
    /// Ends the names of our cookies, to keep them apart from those of the host's other apps.
    pub(crate) cookie_suffix: Option<[u8; 9]>,
    pub(crate) host: String,
    port: u16,
    pub(crate) is_https: bool,
}

#[derive(Debug)]
pub(crate) struct App {
    pub(crate) name: String,
    /// A hash of the policy's text and of the files that it includes.
    pub(crate) version: String,
    /// Never empty.
    pub(crate) origins: Vec<Origin>,
    pub(crate) upstream: Upstream,
    pub(crate) identity: Identity,
    /// The mode of routes that do not choose their own.
    pub(crate) is_shadow: bool,
    /// By rising score.
    pub(crate) tiers: Vec<Tier>,
    pub(crate) step_up: StepUp,
    pub(crate) signals: Signals,
    pub(crate) theme: Theme,
    pub(crate) engines: EngineList,
    pub(crate) alerts: Vec<Alert>,
    pub(crate) timezone: jiff::tz::TimeZone,
    pub(crate) routes: Vec<Route>,
    /// How a sign-in is scored. It is in shadow mode unless the policy asks for step-up there.
    pub(crate) sign_in: Route,
    pub(crate) router: Router<Target>,
}

/// What a pattern leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Route(usize),
    SignIn,
    /// A sign-in that does not name its user.
    Callback,
    SignOut,
}

impl Snapshot {
    fn new<'a>(files: impl Iterator<Item = (&'a Path, &'a Arc<App>)>) -> Result<Self, Report> {
        let mut snapshot = Self {
            version: String::new(),
            apps: Vec::new(),
            sites: Sites::default(),
        };
        for (path, app) in files {
            if snapshot.app(&app.name).is_some() {
                let message = format!("another file already defines the app `{}`", app.name);
                return Err(Report::whole(path, message, "keep one file for each app"));
            }
            snapshot.sites.add(app).map_err(|(origin, other)| {
                let message = format!("{} is already the public URL of `{other}`", origin.url);
                Report::whole(
                    path,
                    message,
                    "give each app a host, a port or a path of its own",
                )
            })?;
            snapshot.apps.push(Arc::clone(app));
        }
        snapshot.sites.reserve_inner_paths();
        snapshot.version = match snapshot.apps.as_slice() {
            [only] => only.version.clone(),
            all => version_of(all.iter().map(|app| app.version.as_bytes())),
        };
        Ok(snapshot)
    }

    pub(crate) fn app(&self, name: &str) -> Option<&Arc<App>> {
        self.apps.iter().find(|app| app.name == name)
    }

    /// The site that a request to `authority` is for.
    pub(crate) fn site(
        &self,
        authority: &str,
        is_https: bool,
        head: &Parts,
    ) -> Result<&Site, NoSite> {
        self.sites.find(authority, is_https, head)
    }
}

impl App {
    pub(crate) fn tier(&self, name: &str) -> Option<&Tier> {
        self.tiers.iter().find(|tier| tier.name == name)
    }

    /// The first public URL, which names the gateway as the issuer of its tokens.
    pub(crate) fn issuer(&self) -> &str {
        self.origins.first().map_or("", |origin| &origin.url)
    }

    /// The path of its public URLs: empty, or `/tracker`.
    pub(crate) fn path(&self) -> &str {
        self.origins.first().map_or("", |origin| &origin.path)
    }

    /// The names of its routes and rules, in the order of the file.
    fn guards(&self) -> Vec<(&str, &str)> {
        let mut names = Vec::new();
        for route in &self.routes {
            let rules = route.rules.iter().map(|rule| rule.name.as_str());
            names.extend(
                std::iter::once("")
                    .chain(rules)
                    .map(|rule| (route.action.as_str(), rule)),
            );
        }
        names
    }

    /// Compiles a policy for a unit test or the fuzzer.
    #[cfg(any(fuzzing, test))]
    pub(crate) fn from_text(text: &str) -> Result<Self, Report> {
        reload::compile(Path::new("policy.yaml"), text, &mut Vec::new())
    }
}

fn version_of<'a>(parts: impl Iterator<Item = &'a [u8]>) -> String {
    hex::encode(crypto::first::<8>(&crypto::hash_parts(
        &parts.collect::<Vec<_>>(),
    )))
}

#[cfg(test)]
mod tests;
