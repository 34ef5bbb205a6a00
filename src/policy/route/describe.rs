//! A route's `describe` template, and the text that it gives for a request.

use std::collections::BTreeMap;

use super::Route;
use crate::inspect::field::{Field, FieldValue, Reading};
use crate::policy::item::Item;
use crate::util::text::{printable, suggest};

#[derive(Debug)]
pub(super) enum Piece {
    Text(String),
    Field(usize),
}

pub(super) fn parse(item: Item<'_>, fields: &[Field]) -> Option<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut rest = item.literal()?;
    while let Some((before, after)) = rest.split_once('{') {
        let Some((name, after)) = after.split_once('}') else {
            return item.error("a `{` is never closed", "write a field as `{amount}`");
        };
        let index = fields.iter().position(|field| field.name == name);
        if index.is_none() {
            let help = suggest(name, fields.iter().map(|field| field.name.as_str()));
            item.error::<()>(format!("this route has no field `{name}`"), help);
        }
        pieces.push(Piece::Text(before.to_owned()));
        pieces.extend(index.map(Piece::Field));
        rest = after;
    }
    pieces.push(Piece::Text(rest.to_owned()));
    Some(pieces)
}

impl Route {
    pub(crate) fn is_described(&self) -> bool {
        !self.describe.is_empty()
    }

    /// Each field that was given, by name, as it was typed.
    pub(crate) fn typed_fields(&self, values: &[FieldValue]) -> BTreeMap<String, String> {
        let given = self
            .fields
            .iter()
            .zip(values)
            .filter(|(_, value)| !value.typed.is_empty());
        given
            .map(|(field, value)| (field.name.clone(), typed(value)))
            .collect()
    }

    /// What the person is asked to approve, with each value as it was typed.
    pub(crate) fn describe(&self, values: &[FieldValue]) -> String {
        if self.describe.is_empty() {
            let shown: Vec<_> = self
                .typed_fields(values)
                .iter()
                .map(|(name, text)| format!("{name}: {text}"))
                .collect();
            let action = self.action.replace('_', " ");
            return if shown.is_empty() {
                action
            } else {
                format!("{action} ({})", shown.join(", "))
            };
        }
        let pieces = self.describe.iter().map(|piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Field(index) => values.get(*index).map(typed).unwrap_or_default(),
        });
        pieces.collect()
    }
}

/// Where an app could find more than one text, the person sees them all.
fn typed(value: &FieldValue) -> String {
    let texts: Vec<_> = value
        .shown()
        .iter()
        .map(|typed| printable(typed.text.trim(), 200))
        .collect();
    match value.readings.first() {
        _ if !texts.is_empty() => texts.join(" / "),
        Some(Reading::Text(default)) => default.clone(),
        Some(Reading::Number(default)) => default.to_string(),
        Some(Reading::Unknown) | None => "?".to_owned(),
    }
}
