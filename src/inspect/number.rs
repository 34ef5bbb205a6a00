//! The values that an app might give a typed number.

use rust_decimal::Decimal;
use smallvec::SmallVec;

/// Which character an app takes for the decimal mark. The other one groups thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Point,
    Comma,
}

const MAX_LENGTH: usize = 64;
const GROUP_SEPARATORS: [char; 6] = [' ', '_', '\'', '’', '\u{a0}', '\u{202f}'];

/// The exact readings of `text`, largest first. Empty when it is not plainly a number.
pub(crate) fn readings(text: &str, format: Option<Format>) -> SmallVec<[Decimal; 2]> {
    let text = text.trim();
    let mut found = SmallVec::new();
    if text.len() > MAX_LENGTH {
        return found;
    }
    // Nearly all amounts: digits, perhaps with a point that cannot be grouping thousands.
    let (whole, cents) = match text.split_once('.') {
        Some((whole, cents)) if cents.len() == 2 && format != Some(Format::Comma) => (whole, cents),
        _ => (text, ""),
    };
    if whole
        .bytes()
        .chain(cents.bytes())
        .all(|byte| byte.is_ascii_digit())
    {
        found.extend(Decimal::from_str_exact(text));
        return found;
    }
    let negative = text.starts_with('-');
    let bare = text.strip_prefix(['-', '+']).unwrap_or(text);
    let candidates = match format {
        Some(Format::Point) => [read(bare, '.', ',', true), None],
        Some(Format::Comma) => [read(bare, ',', '.', true), None],
        // Apps that expect a decimal point commonly strip commas wherever they stand, so `50,00`
        // can be five thousand. The same is not assumed of points, or `50.00` could never pass.
        None => [read(bare, '.', ',', false), read(bare, ',', '.', true)],
    };
    let mut scaled: SmallVec<[_; 3]> = candidates.into_iter().flatten().collect();
    if format.is_none() && !scaled.is_empty() {
        // `parseFloat` and PHP stop at the first character that they do not expect.
        let mut points = 0;
        let head = bare.split(|c: char| {
            points += usize::from(c == '.');
            points > 1 || c == ',' || GROUP_SEPARATORS.contains(&c)
        });
        scaled.extend(head.take(1).filter_map(|head| read(head, '.', ',', true)));
    }
    // If one reading does not fit a decimal, all are dropped, so that the smaller ones do not stand
    // alone.
    found = scaled
        .into_iter()
        .map(to_decimal)
        .collect::<Option<_>>()
        .unwrap_or_default();
    for number in &mut found {
        number.set_sign_negative(negative && !number.is_zero());
    }
    found.sort_unstable_by(|a, b| b.cmp(a));
    found.dedup();
    found
}

/// The readings of a text that is no JSON number. An app that stops at or before the `e` of
/// `5000e-3` finds more than is there, so what stands before it is read as well.
pub(crate) fn of_text(text: &str, format: Option<Format>) -> SmallVec<[Decimal; 2]> {
    let found = readings(text, format);
    let before_minus = memchr::memrchr(b'-', text.as_bytes()).map(|minus| text.split_at(minus).0);
    match before_minus
        .and_then(|it| it.strip_suffix(['e', 'E']))
        .map(|mantissa| readings(mantissa, format))
    {
        None => found,
        Some(larger) if larger.is_empty() || found.is_empty() => SmallVec::new(),
        Some(larger) => larger.into_iter().chain(found).collect(),
    }
}

/// Reads an unsigned number with this decimal mark, as its digits and a power of ten. With
/// `in_threes`, digits must be grouped as people group them.
fn read(text: &str, mark: char, group: char, in_threes: bool) -> Option<(i128, i32)> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once(mark).unwrap_or((mantissa, ""));
    let groups: SmallVec<[&str; 4]> = whole
        .split(|c| c == group || GROUP_SEPARATORS.contains(&c))
        .collect();
    let is_grouped = match groups.as_slice() {
        [] | [_] => true,
        [first, middle @ .., last] => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && middle.iter().all(|digits| matches!(digits.len(), 2 | 3))
                && last.len() == 3
        }
    };
    let digits = groups.concat() + fraction;
    if (in_threes && !is_grouped) || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let shift = i32::from(exponent.parse::<i8>().ok()?) - i32::try_from(fraction.len()).ok()?;
    Some((digits.parse().ok()?, shift))
}

fn to_decimal((digits, shift): (i128, i32)) -> Option<Decimal> {
    let scaled = digits.checked_mul(10i128.checked_pow(shift.max(0).unsigned_abs())?)?;
    Decimal::try_from_i128_with_scale(scaled, shift.min(0).unsigned_abs()).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn shown(text: &str, format: Option<Format>) -> Vec<String> {
        readings(text, format)
            .iter()
            .map(|number| number.normalize().to_string())
            .collect()
    }

    #[test]
    fn ambiguous_numbers_have_every_reading() {
        assert_eq!(shown("5.000", None), ["5000", "5"]);
        assert_eq!(shown("5,000", None), ["5000", "5"]);
        assert_eq!(shown("1.234,56", None), ["1234.56", "1.234"]);
        assert_eq!(shown("50,00", None), ["5000", "50"]);
        assert_eq!(shown("5_000", None), ["5000", "5"]);
    }

    #[test]
    fn a_negative_exponent_cannot_shrink_what_an_app_finds_before_it() {
        assert_eq!(of_text("63,56_5E-2", None)[0], 63565.into());
        assert!(of_text(&format!(",{}5000 E-2", "0".repeat(26)), None).is_empty());
    }

    #[test]
    fn a_reading_that_is_too_large_to_hold_makes_the_number_unknown() {
        let text = format!("1,{}e1", "0".repeat(28));
        assert_eq!(shown(&text, Some(Format::Comma)), ["10"]);
        assert!(shown(&text, None).is_empty());
    }

    #[test]
    fn ordinary_numbers_have_one() {
        for (text, value) in [
            ("999.99", "999.99"),
            ("0.500", "0.5"),
            (" +12 ", "12"),
            ("5e3", "5000"),
        ] {
            assert_eq!(shown(text, None), [value]);
        }
    }

    #[test]
    fn a_declared_format_settles_the_reading() {
        assert_eq!(shown("5.000", Some(Format::Point)), ["5"]);
        assert_eq!(shown("5.000", Some(Format::Comma)), ["5000"]);
        assert!(shown("50.00", Some(Format::Comma)).is_empty());
    }

    #[test]
    fn what_is_no_number_is_never_zero() {
        let long = "9".repeat(40);
        for text in [
            "", "NaN", "Infinity", "5000abc", "0x1388", "1e99", "٥٠٠٠", ".", "--5", &long,
        ] {
            assert!(shown(text, None).is_empty(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_reading_is_smaller_than_a_float_parser_finds(text in "[0-9]{1,5}(\\.[0-9]{0,4})?(e-?[0-9])?") {
            let largest: f64 = readings(&text, None)[0].to_string().parse().unwrap();
            prop_assert!(largest >= text.parse::<f64>().unwrap());
        }
    }
}
