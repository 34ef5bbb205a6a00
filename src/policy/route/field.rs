//! One entry of a route's `fields`.

use super::name;
use crate::inspect::field::{Field, Kind, Reading};
use crate::inspect::name::FieldName;
use crate::inspect::number::Format;
use crate::policy::item::Item;

/// A field with a mistake is still declared, so that the rules which read it can be checked.
pub(super) fn parse(key: &str, item: Item<'_>) -> Field {
    let is_word = key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !key.starts_with(|c: char| c.is_ascii_digit());
    let help = "name it with letters, digits and `_`, and give the app's own name in `from:`";
    item.key().require(
        is_word,
        format!("a rule could not name the field `{key}`"),
        help,
    );
    let section = item.section(&["type", "from", "default", "format"]);
    let get = |key| section.as_ref().and_then(|section| section.get(key));
    let kinds = [
        ("amount", Kind::Amount),
        ("number", Kind::Number),
        ("text", Kind::Text),
        ("file", Kind::File),
    ];
    let kind = section
        .as_ref()
        .and_then(|section| section.required("type", |item| item.choice(&kinds)));
    let field = Field {
        name: key.to_owned(),
        from: get("from")
            .and_then(name)
            .or_else(|| name(item.key()))
            .unwrap_or(FieldName::METHOD),
        kind: kind.unwrap_or(Kind::Amount),
        format: get("format").and_then(|item| {
            let is_numeric = kind.is_none_or(Kind::is_numeric);
            item.require(
                is_numeric,
                "only a number has a format",
                "remove it, or use `type: amount`",
            )?;
            item.choice(&[("1,234.56", Format::Point), ("1.234,56", Format::Comma)])
        }),
        default: get("default").and_then(Item::text),
    };
    if let (Some(item), Some(_), Some(_)) = (get("default"), kind, &field.default) {
        let is_readable = !field.value([]).readings.contains(&Reading::Unknown);
        item.require(
            is_readable,
            "this default is not a value of the field's type",
            "write a plain number, such as 0",
        );
    }
    field
}
