//! An engine's `send` list: all that it is told about a request, and where each part goes.

use crate::policy::item::{Item, Section};
use crate::util::text::suggest;

const MAX_DEPTH: usize = 8;

/// Something that the gateway knows about every request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fact {
    User,
    UserIsClaimed,
    Session,
    Device,
    UserAgent,
    Browser,
    System,
    Address,
    Asn,
    IsAnonymous,
    Country,
    City,
}

const FACTS: [(&str, Fact); 12] = [
    ("user.name", Fact::User),
    ("user.claimed", Fact::UserIsClaimed),
    ("session.id", Fact::Session),
    ("device.id", Fact::Device),
    ("device.user_agent", Fact::UserAgent),
    ("device.browser", Fact::Browser),
    ("device.system", Fact::System),
    ("network.ip", Fact::Address),
    ("network.asn", Fact::Asn),
    ("network.anonymous", Fact::IsAnonymous),
    ("place.country", Fact::Country),
    ("place.city", Fact::City),
];

pub(crate) enum Source {
    Fact(Fact),
    Field(String),
    Fixed(String),
}

/// Each dotted path in the engine's request, with what goes there. An invalid one has no source,
/// so that it is not reported as missing too.
pub(crate) struct Disclosure(Vec<(String, Option<Source>)>);

impl Disclosure {
    /// `fields` are those of the routes that the engine is asked about, if they all parsed.
    pub(super) fn parse(section: &Section<'_>, reserved: &[&str], fields: Option<&[&str]>) -> Self {
        let mut all = Self(Vec::new());
        for (path, item) in section
            .required_item("send")
            .map(Item::entries)
            .unwrap_or_default()
        {
            let is_path =
                path.split('.').count() <= MAX_DEPTH && !path.split('.').any(str::is_empty);
            item.key().require(
                is_path,
                "this is no place in a request",
                "join names with dots, as in `order.amount`",
            );
            if let Some(other) = reserved.iter().find(|other| overlap(path, other)) {
                item.key().error::<()>(
                    format!("the gateway fills `{other}` itself"),
                    "remove this line",
                );
            } else if let Some(other) = all.paths().find(|other| overlap(path, other)) {
                item.key().error::<()>(
                    format!("`{path}` and `{other}` overlap"),
                    "remove one of them",
                );
            }
            all.0.push((path.to_owned(), Source::parse(item, fields)));
        }
        all
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(path, _)| path.as_str())
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = (&str, &Source)> {
        self.0
            .iter()
            .filter_map(|(path, source)| Some((path.as_str(), source.as_ref()?)))
    }

    pub(crate) fn has_fact(&self, fact: Fact) -> bool {
        self.sources()
            .any(|(_, source)| matches!(source, Source::Fact(sent) if *sent == fact))
    }

    fn has_path(&self, path: &str) -> bool {
        self.paths().any(|it| it == path)
    }

    /// Reports an error unless something goes to `path`.
    pub(super) fn require(&self, section: &Section<'_>, path: &str) {
        if let Some(item) = section.get("send") {
            item.require(
                self.has_path(path),
                format!("this engine needs `{path}`"),
                format!("add `{path}:` under `send`"),
            );
        }
    }

    /// Requires `path` if something goes to `given`.
    pub(super) fn require_with(&self, section: &Section<'_>, given: &str, path: &str) {
        if self.has_path(given) {
            self.require(section, path);
        }
    }

    /// Reports an error unless the user's name goes to `path`, where feedback puts it too.
    pub(super) fn require_user(&self, section: &Section<'_>, path: &str) {
        let Some(item) = section.get("send") else {
            return;
        };
        let has_user = self.0.iter().any(|(it, source)| {
            it == path && matches!(source, None | Some(Source::Fact(Fact::User)))
        });
        item.require(
            has_user,
            "this engine needs the user's name",
            format!("put `{path}: user.name` under `send`"),
        );
    }
}

impl Source {
    fn parse(item: Item<'_>, fields: Option<&[&str]>) -> Option<Self> {
        if item.is_map() {
            return item
                .section(&["value"])?
                .required("value", Item::text)
                .map(Self::Fixed);
        }
        item.parse(|text| match text.strip_prefix("fields.") {
            Some(name) => Self::field(name, fields),
            None => Self::fact(text),
        })
    }

    fn field(name: &str, fields: Option<&[&str]>) -> Result<Self, String> {
        match fields {
            Some(fields) if !fields.contains(&name) => Err(format!(
                "no route of this engine has it; {}",
                suggest(name, fields.to_vec())
            )),
            _ => Ok(Self::Field(name.to_owned())),
        }
    }

    fn fact(text: &str) -> Result<Self, String> {
        match FACTS.iter().find(|(name, _)| *name == text) {
            Some((_, fact)) => Ok(Self::Fact(*fact)),
            None => Err(suggest(
                text,
                FACTS
                    .iter()
                    .map(|(name, _)| *name)
                    .chain(["fields.NAME", "{ value: TEXT }"]),
            )),
        }
    }
}

/// Whether one path is the other, or lies inside it.
fn overlap(a: &str, b: &str) -> bool {
    a.split('.').zip(b.split('.')).all(|(a, b)| a == b)
}
