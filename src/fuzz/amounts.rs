//! The input is a typed number. No common parser may find more in it than our largest reading.

use rust_decimal::Decimal;

use crate::inspect::number::{Format, of_text, readings};

pub(super) fn check(input: &[u8]) -> Option<()> {
    let text = std::str::from_utf8(input).ok()?;
    let all = readings(text, None);
    assert!(
        all.is_sorted_by(|a, b| a > b),
        "{text:?}: {all:?} is not in falling order"
    );
    for number in &all {
        assert_eq!(
            *readings(&number.to_string(), Some(Format::Point)),
            [*number],
            "{text:?} does not read back"
        );
    }
    for format in [Format::Point, Format::Comma] {
        let declared = readings(text, Some(format));
        assert!(
            declared.len() <= 1,
            "{text:?} has several readings as {format:?}"
        );
        assert!(
            all.is_empty() || declared.iter().all(|number| all.contains(number)),
            "{text:?}: {all:?} lacks {declared:?}"
        );
    }
    let all = of_text(text, None);
    // With no reading the amount is unknown, which is the strictest answer.
    let largest: f64 = all
        .iter()
        .map(Decimal::abs)
        .max()?
        .to_string()
        .parse()
        .unwrap();
    let text = text.trim();
    for normalised in [
        text.to_owned(),
        text.replace(',', ""),
        text.replace(['_', ' '], ""),
        text.replace(',', "."),
    ] {
        let found = leading_float(&normalised);
        assert!(
            found.abs() <= largest * (1.0 + 1e-12),
            "{text:?}: an app finds {found}, and we find {all:?}"
        );
    }
    Some(())
}

/// What `parseFloat`, `strtod` and PHP's cast find.
fn leading_float(text: &str) -> f64 {
    (1..=text.len())
        .rev()
        .find_map(|end| text.get(..end)?.parse().ok())
        .unwrap_or(0.0)
}
