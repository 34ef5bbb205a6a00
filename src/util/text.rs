//! Text as people save, type and read it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use unicode_normalization::UnicodeNormalization;

/// The encoding that the start of a file shows, and the length of its byte-order mark.
pub(crate) fn marked_encoding(start: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(start).or(match start {
        [1..=127, 0, _, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=127, 0, _, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// Where a file stops being valid in its encoding.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub(crate) struct Undecodable {
    pub(crate) line: usize,
    encoding: &'static str,
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and makes every line end in `\n`.
pub(crate) fn decode_file(bytes: &[u8]) -> Result<String, Undecodable> {
    let (encoding, mark) = marked_encoding(bytes).unwrap_or((UTF_8, 0));
    let (text, damaged) = encoding.decode_without_bom_handling(bytes.get(mark..).unwrap_or(&[]));
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if damaged {
        let line = text
            .split('\n')
            .take_while(|line| !line.contains('\u{fffd}'))
            .count()
            + 1;
        return Err(Undecodable {
            line,
            encoding: encoding.name(),
        });
    }
    Ok(text)
}

/// What is left of a text after an app trims it, normalises it and ignores its case.
pub(crate) fn fold(text: &str) -> Cow<'_, str> {
    let blank = |c: char| c.is_whitespace() || c.is_control();
    let text = text.trim_matches(blank);
    if !text.is_ascii() {
        // Going through upper case brings in the likes of `ı` and `ß`; `İ` leaves a dot behind.
        let cased = text
            .nfkc()
            .flat_map(char::to_uppercase)
            .flat_map(char::to_lowercase);
        let kept: String = cased
            .filter(|&c| !is_invisible(c) && c != '\u{307}')
            .collect();
        return Cow::Owned(kept.trim_matches(blank).to_owned());
    }
    match text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => Cow::Owned(text.to_ascii_lowercase()),
        false => Cow::Borrowed(text),
    }
}

/// Characters that take no room, or that reorder the text around them.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{206f}' | '\u{feff}')
}

/// Someone else's text made fit to show: control and direction characters become visible, and
/// anything past `max_chars` is cut with an ellipsis.
pub(crate) fn printable(text: &str, max_chars: usize) -> String {
    let mut chars = text.chars().map(|c| match c {
        '\n' | '\r' | '\t' => ' ',
        // The two joiners are ordinary spelling in Persian and in emoji.
        '\u{200c}' | '\u{200d}' => c,
        _ if c.is_control() || is_invisible(c) => '\u{fffd}',
        _ => c,
    });
    let mut shown: String = chars.by_ref().take(max_chars).collect();
    if chars.next().is_some() {
        shown.push('…');
    }
    shown
}

/// JSON that is safe on a terminal too: the controls that JSON would leave bare are escaped.
pub(crate) fn json_line(value: &serde_json::Value) -> String {
    let is_control = |c: char| matches!(c, '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = value.to_string();
    if !text.contains(is_control) {
        return text;
    }
    text.chars()
        .map(|c| {
            if is_control(c) {
                format!("\\u{:04x}", u32::from(c))
            } else {
                c.to_string()
            }
        })
        .collect()
}

/// Advice for a name that is not among `known`: the likely one, or else all of them.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let typed: String = name.to_lowercase().chars().take(64).collect();
    let distances = known
        .iter()
        .map(|other| (strsim::damerau_levenshtein(&typed, other), other));
    match distances.min() {
        Some((distance, other)) if distance <= 1 + other.len() / 5 => {
            format!("did you mean `{other}`?")
        }
        Some(_) => format!("expected one of `{}`", known.join("`, `")),
        None => "none is declared".to_owned(),
    }
}

/// Reads a byte count such as `512`, `64KiB`, `8MiB` or `1GB`.
pub(crate) fn parse_size(text: &str) -> Result<usize, &'static str> {
    const EXPECTED: &str = "expected a size such as 512KiB or 8MiB";
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let scale: usize = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        _ => return Err(EXPECTED),
    };
    number
        .parse::<usize>()
        .ok()
        .and_then(|number| number.checked_mul(scale))
        .ok_or(EXPECTED)
}

/// An error followed by its causes, on one line.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_files_decode_to_the_same_text() {
        let little: Vec<u8> = "a: é\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let big: Vec<u8> = "\u{feff}a: é\r\n"
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect();
        for file in [little, big, "\u{feff}a: é\r\n".into()] {
            assert_eq!(decode_file(&file).unwrap(), "a: é\n");
        }
        assert_eq!(decode_file(b"a: 1\nb: \xe9\n").unwrap_err().line, 2);
    }

    #[test]
    fn folding_joins_what_apps_may_treat_as_one() {
        for spelling in [
            "ADMIN",
            " admin\0",
            "admın",
            "ADMİN",
            "ａdmin",
            "ad\u{200b}min",
        ] {
            assert_eq!(fold(spelling), "admin", "{spelling}");
        }
    }

    #[test]
    fn escapes_and_direction_marks_become_visible() {
        assert_eq!(
            printable("a\x1b[2J\u{202e}b\nc", 20),
            "a\u{fffd}[2J\u{fffd}b c"
        );
        assert_eq!(printable("abcdef", 3), "abc…");
    }
}
