//! The top level of a policy file. Each section is parsed beside the types that it fills.

use jiff::tz::TimeZone;

use super::engines::EngineList;
use super::expr::Tracked;
use super::identity::Identity;
use super::item::Item;
use super::lists::Lists;
use super::route::{Context, Route};
use super::signals::Signals;
use super::step_up::{self, StepUp};
use super::theme::Theme;
use super::{App, Origin, Target, alerts, app_path, upstream};
use crate::inspect::router::Router;
use crate::util::crypto;

const KEYS: [&str; 22] = [
    "version",
    "app",
    "public_url",
    "upstream",
    "proxy",
    "mode",
    "identity",
    "tiers",
    "attempts",
    "hold",
    "token",
    "signals",
    "lists",
    "timezone",
    "routes",
    "providers",
    "engines",
    "enrolment",
    "passkeys",
    "page",
    "client_script",
    "alerts",
];

pub(super) fn app(root: Item<'_>) -> Option<App> {
    let top = root.section(&KEYS)?;
    top.required("version", |item| {
        item.parse(|text| {
            (text == "1")
                .then_some(())
                .ok_or("this release reads `version: 1`; a later one needs a newer Stepgate")
        })
    });
    let name = top.required("app", Item::name);
    let origins = top.required("public_url", origins);
    let upstream = upstream::read(&top);
    let lists = Lists::parse(&top);
    let theme = Theme::parse(&top, name.as_deref().unwrap_or_default());
    let step_up = StepUp::parse(&top, origins.as_deref().unwrap_or_default(), &theme.name);
    let tiers = step_up::tiers(&top);
    let signals = Signals::parse(&top, &lists);

    let timezone = top.or("timezone", TimeZone::UTC, |item| {
        item.parse(|name| TimeZone::get(name).map_err(|_| "expected a name such as Europe/London"))
    });

    let mut context = Context {
        lists: &lists,
        tiers: &tiers,
        tier_names: top
            .entries("tiers")
            .into_iter()
            .map(|(name, _)| name)
            .collect(),
        is_shadow: top.or("mode", false, super::route::is_shadow),
        signals_score: signals.any_scores(),
        has_connection: false,
    };
    let mut router = Router::default();
    let identity = top.required("identity", |item| {
        Identity::parse(item, &context, &mut router)
    });
    context.has_connection = identity
        .as_ref()
        .is_some_and(|(it, _)| it.connection.is_some());
    let items = top
        .required_item("routes")
        .map(Item::list)
        .unwrap_or_default();
    let routes = items.into_iter().enumerate().map(|(index, item)| {
        let route = Route::read(item, &context)?;
        route
            .selector
            .patterns
            .iter()
            .for_each(|pattern| router.add(pattern, Target::Route(index)));
        Some(route)
    });
    let mut routes: Vec<_> = routes.collect();
    let engines = EngineList::parse(&top, &routes.iter().flatten().collect::<Vec<_>>());
    let alerts = alerts::parse(&top);

    let (identity, mut sign_in) = identity?;
    Tracked::share_windows(
        routes
            .iter_mut()
            .flatten()
            .chain([&mut sign_in])
            .flat_map(|route| &mut route.tracked),
    );
    Some(App {
        name: name?,
        version: String::new(),
        origins: origins?,
        upstream: upstream?,
        identity,
        is_shadow: context.is_shadow,
        routes: routes.into_iter().collect::<Option<_>>()?,
        tiers,
        step_up: step_up?,
        signals,
        theme,
        engines,
        alerts,
        timezone,
        sign_in,
        router,
    })
}

fn origins(item: Item<'_>) -> Option<Vec<Origin>> {
    let origins = item.non_empty_list(origin)?;
    let path = &origins.first()?.path;
    item.require(
        origins.iter().all(|origin| origin.path == *path),
        "these URLs have different paths",
        "paths reach the app as they are, so give each URL the same one",
    )?;
    item.set_app_path(path);
    Some(origins)
}

fn origin(item: Item<'_>) -> Option<Origin> {
    let url = item.url()?;
    let text = url.origin().ascii_serialization();
    let path = app_path::of(item, &url)?;
    Some(Origin {
        url: format!("{text}{path}"),
        cookie_suffix: cookie_suffix(&path),
        text,
        path,
        host: url
            .host_str()
            .unwrap_or_default()
            .trim_end_matches('.')
            .to_owned(),
        port: url.port_or_known_default().unwrap_or_default(),
        is_https: url.scheme() == "https",
    })
}

fn cookie_suffix(path: &str) -> Option<[u8; 9]> {
    if path.is_empty() {
        return None;
    }
    let digest = hex::encode(crypto::first::<4>(&crypto::hash_parts(&[path.as_bytes()])));
    format!("_{digest}").into_bytes().try_into().ok()
}

/// A URL of a scheme, a host and a port only.
pub(super) fn bare_url(item: Item<'_>) -> Option<url::Url> {
    let url = item.url()?;
    let is_bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
    let help = "give only the scheme, host and port; paths reach the app as they are";
    item.require(is_bare, "this URL has a path", help)
        .map(|()| url)
}
