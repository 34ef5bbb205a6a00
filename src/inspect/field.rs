//! The value of a declared field, in all its readings.

use rust_decimal::Decimal;
use smallvec::SmallVec;

use super::Unreadable;
use super::name::{FieldName, Relation};
use super::number::{self, Format};
use super::params::{Content, Param, Params, Source};

/// With more readings than this, the value counts as unknown.
const MAX_READINGS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// An exact decimal that is not negative.
    Amount,
    Number,
    Text,
    /// An upload. Its value is the file's name.
    File,
}

impl Kind {
    pub(crate) fn is_numeric(self) -> bool {
        matches!(self, Self::Amount | Self::Number)
    }
}

/// A field as a policy declares it.
#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub(crate) name: String,
    pub(crate) from: FieldName,
    pub(crate) kind: Kind,
    pub(crate) format: Option<Format>,
    pub(crate) default: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    /// Missing without a default, or not of the declared kind.
    Unknown,
    Number(Decimal),
    Text(String),
}

/// What a request gives for one field.
#[derive(Clone, Debug, Default)]
pub(crate) struct FieldValue {
    /// Each text that an app might find, as it was typed. The likeliest comes first.
    pub(crate) typed: SmallVec<[Typed; 1]>,
    /// Never empty.
    pub(crate) readings: SmallVec<[Reading; 2]>,
    /// It was not found, but the body has places where it could not be looked for.
    pub(crate) may_be_hidden: bool,
    /// Its two texts both come from the path, and differ only by an API's format suffix.
    pub(crate) has_format_suffix: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Typed {
    pub(crate) text: String,
    /// It came as a JSON number, so it has one reading whatever the field's format.
    pub(crate) is_number: bool,
}

impl Typed {
    pub(crate) fn text(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            is_number: false,
        }
    }
}

impl Field {
    /// The one text that every app would find under `name`, for a field that names a user.
    pub(crate) fn only_text(
        name: &FieldName,
        params: &Params<'_>,
    ) -> Result<Option<String>, Unreadable> {
        let field = Self {
            name: String::new(),
            from: name.clone(),
            kind: Kind::Text,
            format: None,
            default: None,
        };
        let mut value = field.read(params, [].iter())?;
        match value.typed.len() {
            0 | 1 if !value.may_be_hidden => Ok(value.typed.pop().map(|typed| typed.text)),
            _ => Err(Unreadable::Conflict(name.as_str().to_owned())),
        }
    }

    /// Reads the field from the parameters and the path's captures alike.
    pub(crate) fn read<'a>(
        &self,
        params: &Params<'_>,
        captures: impl Iterator<Item = &'a (String, String)>,
    ) -> Result<FieldValue, Unreadable> {
        let conflict = || Unreadable::Conflict(self.from.as_str().to_owned());
        let Occurrences {
            agreed,
            mut others,
            may_be_absent,
        } = self.occurrences(params)?;
        let mut captures = captures.peekable();
        let is_simple = others.is_empty() && !may_be_absent && captures.peek().is_none();
        let agreed = match agreed {
            Some(only) if is_simple => {
                return Ok(FieldValue {
                    readings: self.readings(&only),
                    typed: [only].into(),
                    may_be_hidden: false,
                    has_format_suffix: false,
                });
            }
            agreed => agreed,
        };
        let in_path = captures.filter(|(name, _)| self.from.relation(name) == Relation::Same);
        let in_path: SmallVec<[Typed; 1]> = in_path.map(|(_, text)| Typed::text(text)).collect();
        if let Some(agreed) = &agreed
            && !in_path.is_empty()
            && in_path.iter().all(|typed| typed.text != agreed.text)
        {
            return Err(conflict());
        }
        let is_absent = in_path.is_empty() && agreed.is_none();
        let may_be_absent = in_path.is_empty() && may_be_absent;
        let is_only_in_path = agreed.is_none() && others.is_empty();
        // `/pay/barred.json` may be `barred`, in the JSON format.
        let stems = in_path
            .iter()
            .filter_map(|typed| typed.text.rsplit_once('.'));
        let stems = stems.filter(|(_, suffix)| matches!(*suffix, "json" | "xml" | "html" | "csv"));
        others.extend(stems.map(|(stem, _)| Typed::text(stem)));

        let mut value = self.value(agreed.into_iter().chain(in_path).chain(others));
        value.has_format_suffix = is_only_in_path && differ_by_format(&value.typed);
        if (is_absent || (may_be_absent && self.default.is_some())) && !value.typed.is_empty() {
            for reading in self.fallback() {
                value.add(reading);
            }
        }
        if is_absent && params.has_unnamed {
            value.add(Reading::Unknown);
            value.may_be_hidden = true;
        }
        Ok(value)
    }

    /// The value that these texts stand for. No text at all means that the field is absent.
    pub(crate) fn value(&self, texts: impl IntoIterator<Item = Typed>) -> FieldValue {
        let mut value = FieldValue::default();
        for typed in texts {
            if value.typed.len() > MAX_READINGS {
                value.add(Reading::Unknown);
            } else if !value.typed.contains(&typed) {
                for reading in self.readings(&typed) {
                    value.add(reading);
                }
                value.typed.push(typed);
            }
        }
        if value.typed.is_empty() {
            value.readings = self.fallback();
        }
        value
    }

    fn fallback(&self) -> SmallVec<[Reading; 2]> {
        match &self.default {
            Some(text) => self.readings(&Typed {
                text: text.clone(),
                is_number: true,
            }),
            None => smallvec::smallvec![Reading::Unknown],
        }
    }

    fn readings(&self, typed: &Typed) -> SmallVec<[Reading; 2]> {
        if !self.kind.is_numeric() {
            let mut readings = SmallVec::new();
            readings.push(Reading::Text(typed.text.clone()));
            // An app written in C sees only what comes before a NUL.
            if let Some(end) = memchr::memchr(0, typed.text.as_bytes()) {
                readings.push(Reading::Text(typed.text.split_at(end).0.to_owned()));
            }
            return readings;
        }
        // A form sends an empty text for a box that was left blank.
        if typed.text.is_empty() && self.default.as_ref().is_some_and(|text| !text.is_empty()) {
            return self.fallback();
        }
        let numbers = if typed.is_number {
            number::readings(&typed.text, Some(Format::Point))
        } else {
            number::of_text(&typed.text, self.format)
        };
        let negative = self.kind == Kind::Amount && numbers.iter().any(Decimal::is_sign_negative);
        if numbers.is_empty() || negative {
            return smallvec::smallvec![Reading::Unknown];
        }
        numbers.into_iter().map(Reading::Number).collect()
    }

    fn occurrences(&self, params: &Params<'_>) -> Result<Occurrences, Unreadable> {
        let named = || self.from.as_str().to_owned();
        let mut first: Option<(&Param<'_>, Option<Typed>)> = None;
        let mut found = Occurrences {
            agreed: None,
            others: Vec::new(),
            may_be_absent: true,
        };
        let mut repeats = 1;
        for param in &params.found {
            let is_alternative = param.source == Source::Alternative;
            let typed = match (param.relation_to(&self.from), &param.content) {
                (Relation::Unrelated, _) => continue,
                (Relation::Same, Content::File(name)) if self.kind == Kind::File => {
                    Some(Typed::text(name))
                }
                (Relation::Same, Content::Text(text)) => Some(Typed::text(&**text)),
                (Relation::Same, Content::Number(digits)) => Some(Typed {
                    text: digits.to_string(),
                    is_number: true,
                }),
                (Relation::Same, Content::Null) => None,
                _ => return Err(Unreadable::Shape(named())),
            };
            if is_alternative {
                found.others.extend(typed);
                continue;
            }
            found.may_be_absent &= !self.from.is_written_as(&param.name);
            let text = |typed: &Option<Typed>| typed.as_ref().map(|typed| typed.text.clone());
            match &first {
                None => first = Some((param, typed)),
                Some((_, known)) if text(known) != text(&typed) => {
                    return Err(Unreadable::Conflict(named()));
                }
                Some((earlier, _)) => {
                    repeats += usize::from(earlier.source == param.source);
                    found.others.extend(typed);
                }
            }
        }
        found.agreed = first.and_then(|(_, typed)| typed);
        // ASP.NET joins repeats with commas, and then reads `999,999` as one number.
        if let Some(typed) = &found.agreed
            && repeats > 1
            && self.kind.is_numeric()
            && !typed.is_number
        {
            found
                .others
                .push(Typed::text(vec![typed.text.as_str(); repeats].join(",")));
        }
        Ok(found)
    }
}

/// `.html` and `.csv` do not count here, since they are as likely to be part of a file's name.
fn differ_by_format(texts: &[Typed]) -> bool {
    fn stem(text: &str) -> Option<&str> {
        text.strip_suffix(".json").or(text.strip_suffix(".xml"))
    }
    let is_stem_of = |short: &str, long: &str| {
        stem(long) == Some(short) && !short.trim().is_empty() && stem(short).is_none()
    };
    matches!(texts, [a, b] if is_stem_of(&a.text, &b.text) || is_stem_of(&b.text, &a.text))
}

struct Occurrences {
    /// The value on which all plain occurrences agree.
    agreed: Option<Typed>,
    others: Vec<Typed>,
    /// The field came under an alias only, which the app may not know.
    may_be_absent: bool,
}

impl FieldValue {
    /// The texts that a person has to see to know what the app might act on.
    pub(crate) fn shown(&self) -> &[Typed] {
        match self.typed.iter().min_by_key(|typed| typed.text.len()) {
            Some(stem) if self.has_format_suffix => std::slice::from_ref(stem),
            _ => &self.typed,
        }
    }

    fn add(&mut self, reading: Reading) {
        let reading = if self.readings.len() < MAX_READINGS {
            reading
        } else {
            Reading::Unknown
        };
        if !self.readings.contains(&reading) {
            self.readings.push(reading);
        }
    }
}
