//! Percent-decoding and character sets.

use std::borrow::Cow;

use super::Unreadable;

/// Decodes `%41`, and the `%u0041` that Microsoft's servers accept. Broken escapes stay as they
/// are.
pub(crate) fn percent_decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    if !bytes.contains(&b'%') {
        return Cow::Borrowed(bytes);
    }
    let mut decoded = Vec::with_capacity(bytes.len());
    let mut rest = bytes;
    while let Some((&first, tail)) = rest.split_first() {
        rest = match (first, tail) {
            (b'%', [b'u' | b'U', a, b, c, d, after @ ..])
                if let Some(wide) = hex(&[*a, *b, *c, *d]).and_then(char::from_u32) =>
            {
                decoded.extend_from_slice(wide.encode_utf8(&mut [0; 4]).as_bytes());
                after
            }
            (b'%', [a, b, after @ ..]) if let Some(byte) = hex(&[*a, *b]) => {
                decoded.push(byte as u8);
                after
            }
            _ => {
                decoded.push(first);
                tail
            }
        };
    }
    Cow::Owned(decoded)
}

/// Decodes `%41` alone, as all other servers do.
pub(super) fn standard_decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    percent_encoding::percent_decode(bytes).into()
}

/// Whether [`percent_decode`] and [`standard_decode`] may differ.
pub(super) fn has_wide_escape(bytes: &[u8]) -> bool {
    memchr::memchr_iter(b'%', bytes).any(|at| matches!(bytes.get(at + 1), Some(b'u' | b'U')))
}

/// Like `slice::split`, but faster: that looks at one byte at a time.
pub(crate) fn split(bytes: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(bytes);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = memchr::memchr(separator, bytes);
        rest = end.and_then(|end| bytes.get(end + 1..));
        bytes.get(..end.unwrap_or(bytes.len()))
    })
}

fn hex(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |sum, &digit| {
        Some(sum * 16 + char::from(digit).to_digit(16)?)
    })
}

/// The character sets that agree with ASCII on every ASCII byte, so that none can hide a field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Charset {
    /// UTF-8, or Windows-1252 where that fails: browsers do not say which a form uses.
    #[default]
    Utf8,
    Windows1252,
}

impl Charset {
    pub(super) fn named(label: &str) -> Result<Self, Unreadable> {
        match label.trim().to_ascii_lowercase().as_str() {
            "utf-8" | "utf8" | "us-ascii" | "ascii" => Ok(Self::Utf8),
            "iso-8859-1" | "iso8859-1" | "iso_8859-1" | "latin1" | "latin-1" | "windows-1252"
            | "cp1252" => Ok(Self::Windows1252),
            _ => Err(Unreadable::Charset),
        }
    }

    pub(super) fn decode(self, bytes: Cow<'_, [u8]>) -> Cow<'_, str> {
        match bytes {
            Cow::Borrowed(bytes) => match std::str::from_utf8(bytes) {
                Ok(text) if self == Self::Utf8 => Cow::Borrowed(text),
                _ => {
                    encoding_rs::WINDOWS_1252
                        .decode_without_bom_handling(bytes)
                        .0
                }
            },
            Cow::Owned(bytes) => Cow::Owned(self.decode(Cow::Borrowed(&bytes)).into_owned()),
        }
    }
}
