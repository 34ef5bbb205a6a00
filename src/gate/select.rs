//! From the patterns that a path reaches to what the request may be asking for.

use http::HeaderMap;
use http::request::Parts;
use smallvec::SmallVec;

use super::refusal::Refusal;
use super::visit::Visit;
use crate::domain::risk::Ask;
use crate::inspect::field::Field;
use crate::inspect::method::Methods;
use crate::inspect::name::{Relation, header_values};
use crate::inspect::params::{Bounds, Params};
use crate::inspect::router::{Match, Matches, Pattern};
use crate::inspect::{BodyType, path};
use crate::policy::expr::{Input, Inputs, Value};
use crate::policy::route::{Route, Selector};
use crate::policy::{App, Target};

#[derive(Default)]
pub(super) struct Selection<'a> {
    pub(super) asks: SmallVec<[Ask<'a>; 1]>,
    /// The user whom an anonymous route's field names, as typed.
    pub(super) claimed_user: Option<String>,
    /// Users whom the request's own parameters could sign in.
    pub(super) named_users: Vec<String>,
    pub(super) sign_in: Option<SignIn>,
    pub(super) is_sign_out: bool,
}

pub(super) struct SignIn {
    /// As typed. A request to the sign-in route need not be an attempt to sign in.
    pub(super) name: Option<String>,
    /// Every reading agrees that this is the sign-in route, so its answer can be believed.
    pub(super) is_certain: bool,
}

/// Drops the matches that cannot apply whatever the body holds. If none is left, the body streams.
pub(super) fn candidates(visit: &Visit<'_>, head: &Parts, mut matches: Matches<Target>) -> Matches<Target> {
    if matches.is_empty() {
        return matches;
    }
    let mut methods = Methods::of_head(&head.method, &head.headers);
    if !matches.iter().all(|found| found.methods.meets(methods)) {
        methods = match Params::from_query(head.uri.query(), visit.bounds()) {
            Ok(query) if !(visit.has_body() && Params::may_be_in_body(&head.headers)) => methods.with_fields(&query),
            _ => Methods::ANY,
        };
    }
    let request = Request { headers: &head.headers, params: None };
    matches.retain(|found| {
        let is_possible =
            |selector: &Selector| selector.condition.as_ref().is_none_or(|it| it.holds(&request) != Some(false));
        found.methods.meets(methods) && selector(visit.app(), found.target).is_some_and(is_possible)
    });
    matches
}

/// The route by which a match would be scored.
pub(super) fn route(app: &App, target: Target) -> Option<&Route> {
    match target {
        Target::Route(place) => app.routes.get(place),
        Target::SignIn | Target::SignOut => Some(&app.sign_in),
    }
}

fn selector(app: &App, target: Target) -> Option<&Selector> {
    match target {
        Target::Route(place) => app.routes.get(place).map(|route| &route.selector),
        Target::SignIn => app.identity.login().map(|login| &login.selector),
        Target::SignOut => app.identity.login()?.logout.as_ref(),
    }
}

pub(super) fn read<'a>(
    visit: &Visit<'a>,
    head: &Parts,
    body: &[u8],
    candidates: &[Match<Target>],
) -> Result<Selection<'a>, Refusal> {
    let app = visit.app();
    let (params, mut selection) = select(app, visit.bounds(), head, body, candidates)?;
    if selection.asks.iter().any(|ask| ask.route.user_field.is_none()) {
        let identifier = visit.identifier();
        let declares =
            |route: &Route, name: &str| route.fields.iter().any(|field| field.from.relation(name) == Relation::Same);
        let is_data = app
            .identity
            .login()
            .is_some_and(|it| selection.asks.iter().all(|ask| declares(ask.route, it.user_field.as_str())));
        identifier.no_other_session(head, &params)?;
        selection.named_users = identifier.field_names(&params, is_data)?;
    }
    Ok(selection)
}

/// The routes by which a made-up request would be scored, for `test` and `explain`.
pub(crate) fn asks_of<'a>(app: &'a App, bounds: Bounds, head: &Parts, body: &[u8]) -> Result<Vec<Ask<'a>>, String> {
    let readings = path::readings(head.uri.path(), &head.headers).map_err(Refusal::from);
    let selected = readings.and_then(|readings| select(app, bounds, head, body, &app.router.find(&readings)));
    let (_, Selection { mut asks, sign_in, .. }) = selected.map_err(|refusal| refusal.to_string())?;
    if asks.is_empty() && sign_in.is_some() {
        asks.push(Ask { route: &app.sign_in, fields: SmallVec::new() });
    }
    Ok(asks.into_vec())
}

fn select<'a, 'b>(
    app: &'a App,
    bounds: Bounds,
    head: &'b Parts,
    body: &'b [u8],
    candidates: &[Match<Target>],
) -> Result<(Params<'b>, Selection<'a>), Refusal> {
    let methods = Methods::of_head(&head.method, &head.headers);
    let params = read_params(app, bounds, head, methods, body, candidates)?;
    let selection = choose(app, head, methods.with_fields(&params), &params, candidates)?;
    Ok((params, selection))
}

fn choose<'a>(
    app: &'a App,
    head: &Parts,
    methods: Methods,
    params: &Params<'_>,
    candidates: &[Match<Target>],
) -> Result<Selection<'a>, Refusal> {
    // A guard applies if any reading matches, but an exemption only if all do.
    let is_certainly = |pattern: &Pattern| {
        pattern.methods.covers(methods)
            && pattern.is_exactly(head.uri.path())
            && path::overrides(&head.headers).next().is_none()
    };
    let request = Request { headers: &head.headers, params: Some(params) };
    let mut selection = Selection::default();
    for (place, found) in candidates.iter().enumerate().filter(|(_, found)| found.methods.meets(methods)) {
        let is_repeat =
            candidates.iter().take(place).any(|other| other.target == found.target && other.methods.meets(methods));
        let Some(selector) = selector(app, found.target).filter(|it| !is_repeat && !it.except.iter().any(is_certainly))
        else {
            continue;
        };
        let truth = selector.condition.as_ref().map_or(Some(true), |condition| condition.holds(&request));
        match (found.target, route(app, found.target), app.identity.login()) {
            _ if truth == Some(false) => {}
            (Target::SignOut, ..) => selection.is_sign_out = true,
            (Target::SignIn, _, Some(login)) => {
                params.require_whole()?;
                let is_certain = truth.is_some() && selector.patterns.iter().any(is_certainly);
                selection.sign_in = Some(SignIn { name: Field::only_text(&login.user_field, params)?, is_certain });
            }
            (Target::Route(_), Some(route), _) => {
                let same = candidates.iter().filter(|other| other.target == found.target);
                selection.add(route, params, same.flat_map(|other| &other.captures))?;
            }
            _ => {}
        }
    }
    Ok(selection)
}

/// The body is parsed only if something could depend on it, so that a route which reads nothing
/// refuses nothing.
fn read_params<'b>(
    app: &App,
    bounds: Bounds,
    head: &'b Parts,
    methods: Methods,
    body: &'b [u8],
    candidates: &[Match<Target>],
) -> Result<Params<'b>, Refusal> {
    let routes =
        || candidates.iter().filter_map(|found| Some((found, route(app, found.target)?, selector(app, found.target)?)));
    let is_needed = routes().any(|(found, route, selector)| {
        let could_override = !found.methods.meets(methods) || !selector.except.is_empty();
        let could_sign_in = app.identity.login().is_some() && route.body != Some(BodyType::Opaque);
        route.reads_fields()
            || selector.condition.as_ref().is_some_and(|it| it.reads_params)
            || could_override
            || could_sign_in
    });
    let mut params = Params::from_query(head.uri.query(), bounds)?;
    if is_needed {
        // Routes that disagree about an untyped body leave it unreadable.
        let declared = routes()
            .filter(|(found, ..)| found.methods.meets(methods) && found.target != Target::SignOut)
            .map(|(_, route, _)| route.body);
        params.read_body(&head.headers, body, declared.reduce(|a, b| a.filter(|_| a == b)).flatten())?;
    }
    Ok(params)
}

impl<'a> Selection<'a> {
    /// About how much memory its texts take. A field is kept both as typed and as read.
    pub(super) fn size(&self) -> usize {
        let typed = self.asks.iter().flat_map(|ask| &ask.fields).flat_map(|field| &field.typed);
        let names =
            self.claimed_user.iter().chain(self.sign_in.iter().flat_map(|it| &it.name)).chain(&self.named_users);
        typed.map(|typed| 2 * typed.text.len()).chain(names.map(String::len)).sum()
    }

    fn add<'c>(
        &mut self,
        route: &'a Route,
        params: &Params<'_>,
        captures: impl Iterator<Item = &'c (String, String)> + Clone,
    ) -> Result<(), Refusal> {
        if route.reads_fields() {
            params.require_whole()?;
        }
        if let Some(name) = &route.user_field {
            let user = Field::only_text(name, params)?
                .ok_or(Refusal::Malformed("the field that names the user is missing"))?;
            if self.claimed_user.replace(user.clone()).is_some_and(|other| other != user) {
                return Err(crate::service::identity::Unidentified::Ambiguous.into());
            }
        }
        let fields = route.fields.iter().map(|field| field.read(params, captures.clone())).collect::<Result<_, _>>()?;
        self.asks.push(Ask { route, fields });
        Ok(())
    }
}

/// What `where` sees. Before the body is read, every parameter is unknown.
struct Request<'a> {
    headers: &'a HeaderMap,
    params: Option<&'a Params<'a>>,
}

impl Inputs for Request<'_> {
    fn input(&self, input: &Input) -> Value<'_> {
        let texts = match input {
            Input::Params(name) => self.params.and_then(|params| params.all_for_certain(name)),
            Input::Headers(name) => {
                // Servers join repeated lines with commas, and apps split a line at them.
                let lines: Vec<_> = header_values(self.headers, &[name]).map(String::from_utf8_lossy).collect();
                let joined = (lines.len() > 1).then(|| lines.join(", ").into());
                let parts = lines
                    .iter()
                    .filter(|line| line.contains(','))
                    .flat_map(|line| line.split(','))
                    .map(|part| part.trim().to_owned().into());
                Some(parts.chain(joined).collect::<Vec<_>>().into_iter().chain(lines).collect())
            }
            Input::Field(_) | Input::HasField(_) | Input::Fact(_) => None,
        };
        texts.map_or(Value::Unknown, |texts| Value::List(texts.into_iter().map(Value::Text).collect()))
    }
}
