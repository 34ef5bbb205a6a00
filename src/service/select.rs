//! From the patterns that a path reaches to the routes that a request may be for, with their fields.

mod conditions;
mod offload;

use http::request::Parts;
use smallvec::SmallVec;

use self::conditions::{Body, Request};
pub(crate) use self::offload::{OwnedRouteMatch, escalate, read};
use super::identity::Unidentified;
use super::identity::fields::{self, FieldCredentials};
use super::identity::follow::Purpose;
use crate::domain::risk::RouteMatch;
use crate::inspect::field::Field;
use crate::inspect::method::Methods;
use crate::inspect::name::Relation;
use crate::inspect::params::{Bounds, Params};
use crate::inspect::router::{Match, Matches, Pattern};
use crate::inspect::{BodyType, Unreadable, path};
use crate::policy::route::{Route, Selector};
use crate::policy::{App, Target};
use crate::util::offload::Overloaded;

#[derive(Default)]
pub(crate) struct Selection<'a> {
    pub(crate) matches: SmallVec<[RouteMatch<'a>; 1]>,
    /// The user whom an anonymous route's field names, as typed.
    pub(crate) claimed_user: Option<String>,
    pub(crate) in_fields: FieldCredentials,
    pub(crate) sign_in: Option<SignIn>,
    pub(crate) is_sign_out: bool,
}

pub(crate) struct SignIn {
    /// As typed. A request to the sign-in route need not be an attempt to sign in.
    pub(crate) name: Option<String>,
    /// The name is where a form would have put it.
    pub(crate) is_name_plain: bool,
    pub(crate) has_password: bool,
    /// A `whoami` has to tell whom it signs in.
    pub(crate) is_callback: bool,
    /// Every reading agrees that this is the sign-in route, so its answer can be believed.
    pub(crate) is_certain: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SelectError {
    #[error("{}{}", .0, .0.setting())]
    Unreadable(#[from] Unreadable),
    #[error("the field that names the user is missing")]
    NoUserField,
    #[error(transparent)]
    Unidentified(#[from] Unidentified),
    #[error(transparent)]
    Overloaded(#[from] Overloaded),
}

/// A request whose whole body is at hand.
#[derive(Clone, Copy)]
struct Input<'a, 'b> {
    app: &'a App,
    bounds: Bounds,
    head: &'b Parts,
    body: &'b [u8],
    candidates: &'b [Match<Target>],
}

/// Every pattern that some reading of the path reaches.
pub(crate) fn patterns(app: &App, head: &Parts) -> Result<Matches<Target>, Unreadable> {
    app.router
        .find(&path::readings(head.uri.path(), &head.headers)?)
}

/// Drops the matches that cannot apply whatever the body holds. If none is left, the body streams.
pub(crate) fn narrow(
    app: &App,
    bounds: Bounds,
    head: &Parts,
    has_body: bool,
    matches: &mut Matches<Target>,
) {
    let declares_type = |found: &Match<Target>| {
        let declared = route(app, found.target).and_then(|route| route.body);
        declared.is_some_and(|body| body != BodyType::Opaque)
    };
    let has_params = has_body && Params::may_be_in_body(&head.headers);
    let may_override = has_params || (has_body && matches.iter().any(declares_type));
    let request = Request::new(head, bounds, Body::Unread { may_override });
    let mut methods = Methods::of_head(&head.method, &head.headers);
    if !matches.iter().all(|found| found.methods.meets(methods)) {
        methods = match request.query() {
            Some(query) if !has_params => methods.with_fields(query),
            _ => Methods::ANY,
        };
    }
    matches.retain(|found| {
        let Some(selector) = selector(app, found.target) else {
            return false;
        };
        found.methods.meets(methods) && request.meets(selector) != Some(false)
    });
}

/// Whether the request will be scored as a signed-in user's, whatever its body holds.
pub(crate) fn needs_user(
    app: &App,
    bounds: Bounds,
    head: &Parts,
    candidates: &[Match<Target>],
) -> bool {
    let methods = Methods::of_head(&head.method, &head.headers);
    let request = Request::new(head, bounds, Body::Unread { may_override: true });
    if app.identity.has_param_credential() {
        return false;
    }
    let mut is_certain = false;
    for found in candidates {
        let (Target::Route(_), Some(route)) = (found.target, route(app, found.target)) else {
            continue;
        };
        if route.user_field.is_some() {
            return false;
        }
        is_certain |= found.methods.meets(methods)
            && route.selector.except.is_empty()
            && request.meets(&route.selector) == Some(true);
    }
    is_certain
}

/// The route by which a match would be scored.
pub(crate) fn route(app: &App, target: Target) -> Option<&Route> {
    match target {
        Target::Route(index) => app.routes.get(index),
        Target::SignIn | Target::Callback | Target::SignOut => Some(&app.sign_in),
    }
}

fn selector(app: &App, target: Target) -> Option<&Selector> {
    match target {
        Target::Route(index) => app.routes.get(index).map(|route| &route.selector),
        Target::SignIn => app.identity.login().map(|login| &login.selector),
        Target::Callback => app.identity.login()?.callback.as_ref(),
        Target::SignOut => app.identity.login()?.logout.as_ref(),
    }
}

/// How a sign-in is scored.
pub(crate) fn sign_in_match(app: &App) -> RouteMatch<'_> {
    RouteMatch {
        route: &app.sign_in,
        fields: SmallVec::new(),
    }
}

/// The routes by which a made-up request would be scored, for `test` and `explain`.
pub(crate) fn matches_of<'a>(
    app: &'a App,
    bounds: Bounds,
    head: &Parts,
    body: &[u8],
) -> Result<Vec<RouteMatch<'a>>, SelectError> {
    let candidates = &mut patterns(app, head)?;
    narrow(app, bounds, head, !body.is_empty(), candidates);
    let input = Input {
        app,
        bounds,
        head,
        body,
        candidates,
    };
    let params = input.read_params(usize::MAX)?;
    let Selection {
        mut matches,
        sign_in,
        ..
    } = input.choose(&params)?;
    if matches.is_empty() && sign_in.is_some() {
        matches.push(sign_in_match(app));
    }
    Ok(matches.into_vec())
}

impl<'a, 'b> Input<'a, 'b> {
    /// See [`Params::with_effort`] for `effort`.
    fn select(self, effort: usize) -> Result<Selection<'a>, SelectError> {
        let params = self.read_params(effort)?;
        let mut selection = self.choose(&params)?;
        let identity = &self.app.identity;
        if selection.routes().any(|route| route.user_field.is_none()) {
            if params.is_opaque() && identity.has_param_credential() {
                params.check_effort(self.body.len())?;
                if fields::may_be_in_xml(identity, &self.head.headers, self.body) {
                    return Err(Unreadable::UnknownType.into());
                }
            }
            let is_data = selection.declares_user_field(self.app);
            let in_fields = FieldCredentials::of(identity, &params)?;
            selection.in_fields = in_fields.with_names(identity, &params, is_data)?;
        } else if selection.sign_in.is_some() {
            selection.in_fields = FieldCredentials::of(identity, &params)?;
        }
        Ok(selection)
    }

    /// The body is parsed only if something could depend on it, so that a route which reads
    /// nothing refuses nothing.
    fn read_params(self, effort: usize) -> Result<Params<'b>, Unreadable> {
        let Self {
            app,
            head,
            candidates,
            ..
        } = self;
        let methods = Methods::of_head(&head.method, &head.headers);
        let mut params = Params::from_query(head.uri.query(), self.bounds)?.with_effort(effort);
        if !candidates
            .iter()
            .any(|found| depends_on_body(app, found, methods))
        {
            return Ok(params);
        }
        let declared = candidates
            .iter()
            .filter(|found| found.methods.meets(methods) && found.target != Target::SignOut)
            .filter_map(|found| route(app, found.target))
            .map(|route| route.body);
        // Routes that disagree about an untyped body leave it unreadable.
        let agreed = declared.reduce(|a, b| if a == b { a } else { None });
        params.read_body(&head.headers, self.body, agreed.flatten())?;
        Ok(params)
    }

    fn choose(self, params: &Params<'_>) -> Result<Selection<'a>, SelectError> {
        let Self {
            app,
            head,
            candidates,
            ..
        } = self;
        let methods = Methods::of_head(&head.method, &head.headers).with_fields(params);
        // A guard applies if any reading matches, but an exemption only if all do.
        let is_certainly = |pattern: &Pattern| {
            pattern.methods.covers(methods)
                && pattern.is_exactly(head.uri.path())
                && path::overrides(&head.headers).next().is_none()
        };
        let request = Request::new(head, self.bounds, Body::Read(params));
        let matching = || {
            candidates
                .iter()
                .filter(|found| found.methods.meets(methods))
        };
        let mut selection = Selection::default();
        for (index, found) in matching().enumerate() {
            let Some(selector) = selector(app, found.target) else {
                continue;
            };
            let is_repeat = matching()
                .take(index)
                .any(|earlier| earlier.target == found.target);
            if is_repeat || selector.except.iter().any(is_certainly) {
                continue;
            }
            let truth = request.meets(selector);
            if truth == Some(false) {
                continue;
            }
            match found.target {
                Target::SignOut => selection.is_sign_out = true,
                Target::SignIn | Target::Callback => {
                    let is_certain = truth.is_some() && selector.patterns.iter().any(is_certainly);
                    selection.add_sign_in(app, found.target, params, is_certain)?;
                }
                Target::Route(index) => {
                    let Some(route) = app.routes.get(index) else {
                        continue;
                    };
                    let same_route = candidates
                        .iter()
                        .filter(|other| other.target == found.target);
                    selection.add(route, params, same_route.flat_map(|other| &other.captures))?;
                }
            }
        }
        Ok(selection)
    }
}

fn depends_on_body(app: &App, found: &Match<Target>, methods: Methods) -> bool {
    let (Some(route), Some(selector)) = (route(app, found.target), selector(app, found.target))
    else {
        return false;
    };
    let has_condition = selector
        .condition
        .as_ref()
        .is_some_and(|condition| condition.reads_params);
    let could_override_method = !found.methods.meets(methods) || !selector.except.is_empty();
    let reads_credentials = app.identity.login().is_some() || app.identity.has_param_credential();
    let could_sign_in = reads_credentials && route.body != Some(BodyType::Opaque);
    route.reads_fields() || has_condition || could_override_method || could_sign_in
}

impl<'a> Selection<'a> {
    pub(crate) fn routes(&self) -> impl Iterator<Item = &'a Route> + Clone {
        self.matches.iter().map(|matched| matched.route)
    }

    /// About how much memory its texts take. A field is kept both as typed and as read.
    pub(crate) fn size(&self) -> usize {
        let sign_in_name = self.sign_in.iter().flat_map(|sign_in| &sign_in.name);
        let names = self.claimed_user.iter().chain(sign_in_name);
        2 * text_bytes(&self.matches)
            + names.map(String::len).sum::<usize>()
            + self.in_fields.size()
    }

    /// Whether every route declares the sign-in's user field as one of its own, as an admin page might.
    fn declares_user_field(&self, app: &App) -> bool {
        let Some(name) = app.identity.login().and_then(|it| it.user_field.as_ref()) else {
            return false;
        };
        let is_user_field = |field: &Field| field.from.relation(name.as_str()) == Relation::Same;
        self.routes()
            .all(|route| route.fields.iter().any(is_user_field))
    }

    /// What the app's answer may mean for the request's session.
    pub(crate) fn purpose(&self) -> Purpose {
        match self.sign_in {
            Some(_) => Purpose::MaySignIn,
            None if self.is_sign_out => Purpose::SignOut,
            None => Purpose::Ordinary,
        }
    }

    /// A request that matches both kinds of sign-in is taken for the one with a name, if it has one.
    fn add_sign_in(
        &mut self,
        app: &App,
        target: Target,
        params: &Params<'_>,
        is_certain: bool,
    ) -> Result<(), Unreadable> {
        let Some(login) = app.identity.login() else {
            return Ok(());
        };
        let user_field = login
            .user_field
            .as_ref()
            .filter(|_| target == Target::SignIn);
        let name = match user_field {
            Some(field) => params
                .require_whole()
                .and(Field::only_text(field, params))?,
            None => None,
        };
        let is_name_plain =
            name.is_none() || user_field.is_some_and(|it| params.is_plainly_in_body(it));
        let passwords = login.password_field.as_ref().map(|field| params.all(field));
        let sign_in = SignIn {
            name: name.filter(|name| !name.is_empty()),
            has_password: passwords.flatten().is_none_or(|all| !all.is_empty()),
            is_name_plain,
            is_callback: user_field.is_none(),
            is_certain,
        };
        let rank = |it: &SignIn| (it.name.is_some(), it.is_callback);
        if self
            .sign_in
            .as_ref()
            .is_none_or(|own| rank(own) < rank(&sign_in))
        {
            self.sign_in = Some(sign_in);
        }
        Ok(())
    }

    fn add<'c>(
        &mut self,
        route: &'a Route,
        params: &Params<'_>,
        captures: impl Iterator<Item = &'c (String, String)> + Clone,
    ) -> Result<(), SelectError> {
        if route.reads_fields() {
            params.require_whole()?;
        }
        if let Some(name) = &route.user_field {
            let user = Field::only_text(name, params)?.ok_or(SelectError::NoUserField)?;
            if self
                .claimed_user
                .as_ref()
                .is_some_and(|other| *other != user)
            {
                return Err(Unidentified::Ambiguous.into());
            }
            self.claimed_user = Some(user);
        }
        let fields = route
            .fields
            .iter()
            .map(|field| field.read(params, captures.clone()));
        self.matches.push(RouteMatch {
            route,
            fields: fields.collect::<Result<_, _>>()?,
        });
        Ok(())
    }
}

/// The length of all the fields' texts.
pub(crate) fn text_bytes(matches: &[RouteMatch<'_>]) -> usize {
    let fields = matches.iter().flat_map(|matched| &matched.fields);
    fields
        .flat_map(|field| &field.typed)
        .map(|typed| typed.text.len())
        .sum()
}
