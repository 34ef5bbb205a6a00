//! When two spellings name the same field, header or cookie.
//!
//! PHP turns dots, spaces and an open bracket into underscores, .NET and Go ignore case, and `qs`
//! reads `a.b` as `a[b]`. One comparison covers them all: letters and digits count, in any case,
//! and the punctuation between them does not.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::LazyLock;

use regex::bytes::Regex;

use crate::util::text;

/// A name that a policy asks for.
#[derive(Clone, Debug)]
pub(crate) struct FieldName {
    written: Cow<'static, str>,
    letters: Cow<'static, str>,
    /// `_id` and `id` are different fields to every parser.
    underscored: bool,
}

/// How a name in a request relates to a [`FieldName`].
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Unrelated,
    Same,
    /// Something inside it, such as `name[key]`. Holds the first key, which is empty for `name[]`.
    Inside(String),
}

/// Caches the case-folded forms of a non-ASCII name, whole and pruned. Folding is slow, so it is
/// done once for all the names that are looked for.
#[derive(Debug, Default)]
pub(super) struct FoldCache(OnceCell<Box<(String, Option<String>)>>);

impl FieldName {
    pub(crate) const METHOD: Self = Self::fixed("_method", "method");
    pub(super) const METHOD_OVERRIDE: Self =
        Self::fixed("X-HTTP-Method-Override", "xhttpmethodoverride");
    pub(super) const CHARSET: Self = Self::fixed("_charset_", "charset");

    const fn fixed(written: &'static str, letters: &'static str) -> Self {
        let underscored = matches!(written.as_bytes(), [b'_', ..]);
        Self {
            written: Cow::Borrowed(written),
            letters: Cow::Borrowed(letters),
            underscored,
        }
    }

    /// Takes `amount`, `payment.amount`, `payment[amount]` or `$.payment.amount`.
    pub(crate) fn new(written: &str) -> Option<Self> {
        let bare = written.strip_prefix("$.").unwrap_or(written);
        let letters: String = text::fold(bare)
            .chars()
            .filter(|c| c.is_alphanumeric())
            .collect();
        (!letters.is_empty()).then(|| Self {
            written: Cow::Owned(bare.to_owned()),
            letters: Cow::Owned(letters),
            underscored: bare.starts_with('_'),
        })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.written
    }

    /// Whether this name could be somewhere in bytes that cannot be parsed, however it is escaped.
    pub(crate) fn may_be_in(&self, bytes: &[u8]) -> bool {
        static ESCAPE: LazyLock<Option<Regex>> = LazyLock::new(|| {
            Regex::new(r"\\u00[3-7]|&#x?0*(?:[4-7][0-9a-fA-F]|[89][0-9]|1[0-2][0-9]);").ok()
        });
        let decoded = super::percent_decode(bytes);
        let letters: Vec<_> = decoded
            .iter()
            .filter(|byte| byte.is_ascii_alphanumeric())
            .map(u8::to_ascii_lowercase)
            .collect();
        memchr::memmem::find(&letters, self.letters.as_bytes()).is_some()
            || !self.letters.is_ascii()
            || ESCAPE.as_ref().is_none_or(|it| it.is_match(&decoded))
    }

    /// Whether `sent` is exactly this name, apart from the choice between dots and brackets.
    pub(super) fn is_written_as(&self, sent: &str) -> bool {
        fn plain(name: &str) -> impl Iterator<Item = char> {
            name.chars()
                .filter(|&c| c != ']')
                .map(|c| if c == '[' { '.' } else { c })
        }
        self.written == sent || plain(&self.written).eq(plain(sent))
    }

    pub(crate) fn relation(&self, sent: &str) -> Relation {
        self.relation_with(sent, &FoldCache::default())
    }

    #[inline]
    pub(super) fn relation_with(&self, sent: &str, fold_cache: &FoldCache) -> Relation {
        // Most names differ in their first letter, or are written exactly. Folding leaves a letter
        // as it is when ASCII follows it.
        match sent.as_bytes() {
            [first] | [first, 0..=0x7f, ..]
                if first.is_ascii_alphanumeric()
                    && (self.underscored
                        || self.letters.as_bytes().first()
                            != Some(&first.to_ascii_lowercase())) =>
            {
                Relation::Unrelated
            }
            _ if sent == self.written => Relation::Same,
            _ if sent.is_ascii() => self.either_relation(sent, pruned(sent).as_deref()),
            _ => {
                let fold = |it: &str| {
                    if it.is_ascii() {
                        it.to_owned()
                    } else {
                        text::fold(it).into_owned()
                    }
                };
                let both = fold_cache
                    .0
                    .get_or_init(|| Box::new((fold(sent), pruned(sent).as_deref().map(fold))));
                self.either_relation(&both.0, both.1.as_deref())
            }
        }
    }

    fn either_relation(&self, folded: &str, pruned: Option<&str>) -> Relation {
        match (self.loose_relation(folded), pruned) {
            (Relation::Unrelated, Some(pruned)) => self.loose_relation(pruned),
            (relation, _) => relation,
        }
    }

    fn loose_relation(&self, folded: &str) -> Relation {
        let mut rest = folded.trim_start().chars();
        let mut wanted = self.letters.chars().peekable();
        match rest.clone().next() {
            Some('_') if !self.underscored => return Relation::Unrelated,
            Some(first) if first.is_alphanumeric() && self.underscored => {
                return Relation::Unrelated;
            }
            _ => {}
        }
        while wanted.peek().is_some() {
            let next = rest
                .find(|c| c.is_alphanumeric())
                .map(|c| c.to_ascii_lowercase());
            if next != wanted.next() {
                return Relation::Unrelated;
            }
        }
        // C strings end at a NUL, and so do PHP's field names.
        let rest = rest.as_str().split('\0').next().unwrap_or_default();
        let (tail, inside) = rest
            .split_once('[')
            .map_or((rest, None), |(a, b)| (a, Some(b)));
        match inside {
            _ if tail.chars().any(char::is_alphanumeric) => Relation::Unrelated,
            Some(keys) => Relation::Inside(keys.split(']').next().unwrap_or_default().to_owned()),
            None => Relation::Same,
        }
    }
}

/// The name without the parts that some app skips. Merging objects in JavaScript makes what is
/// inside `__proto__` appear beside it.
fn pruned(sent: &str) -> Option<String> {
    match only_keys(sent) {
        keys if !sent.contains("__proto__") => keys,
        keys => Some(keys.as_deref().unwrap_or(sent).replace("__proto__", "")),
    }
}

/// PHP and `qs` ignore what stands between and after a name's keys: `a[b]x[c]y` is `a[b][c]`.
fn only_keys(sent: &str) -> Option<String> {
    let (first, rest) = sent.split_at(
        sent.find('[')
            .and_then(|at| Some(at + sent.get(at..)?.find(']')?))?,
    );
    let keys = rest
        .split('[')
        .skip(1)
        .filter_map(|key| key.split_once(']'));
    Some(keys.fold(format!("{first}]"), |name, (key, _)| name + "[" + key + "]"))
}

/// The values of the headers with these lower-case names, under any spelling.
pub(crate) fn header_values<'a>(
    headers: &'a http::HeaderMap,
    names: &[&str],
) -> impl Iterator<Item = &'a [u8]> {
    let named = headers
        .keys()
        .filter(|header| names.iter().any(|name| same_header(header.as_str(), name)));
    named
        .flat_map(|header| headers.get_all(header))
        .map(http::HeaderValue::as_bytes)
}

/// Whether a lower-case header name becomes the same CGI variable as `known`.
#[inline]
pub(crate) fn same_header(header: &str, known: &str) -> bool {
    header.len() == known.len() && header_starts_with(header, known)
}

#[inline]
pub(crate) fn header_starts_with(header: &str, prefix: &str) -> bool {
    let alike =
        |(a, b): (u8, u8)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric());
    header.len() >= prefix.len() && header.bytes().zip(prefix.bytes()).all(alike)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aliases_count_and_neighbours_do_not() {
        let name = FieldName::new("to_acct").unwrap();
        for alias in [
            "to.acct",
            "to acct",
            " TO_ACCT",
            "to[acct",
            "[to_acct]",
            "to_acct\0x",
            "toAcct",
        ] {
            assert_eq!(name.relation(alias), Relation::Same, "{alias}");
        }
        for other in [
            "to",
            "to_acct2",
            "to_acct_name",
            "_to_acct",
            "x[to_acct]",
            "",
        ] {
            assert_eq!(name.relation(other), Relation::Unrelated, "{other}");
        }
        assert_eq!(name.relation("to_acct[a][b]"), Relation::Inside("a".into()));
    }

    #[test]
    fn what_stands_outside_the_brackets_of_a_nested_name_does_not_hide_it() {
        let name = FieldName::new("payment.amount").unwrap();
        for alias in [
            "payment[amount]x",
            "[payment]x[amount]",
            "[payment][x[amount]y",
            "payment[amount]x=y]",
        ] {
            assert_eq!(name.relation(alias), Relation::Same, "{alias}");
        }
        for alias in [
            "__proto__[payment][amount]",
            "payment[__proto__][amount]",
            "__proto__.payment.amount",
        ] {
            assert_eq!(name.relation(alias), Relation::Same, "{alias}");
        }
        assert_eq!(
            name.relation("payment[amount]x[key]"),
            Relation::Inside("key".into())
        );
        assert_eq!(name.relation("payment[amount_due]x"), Relation::Unrelated);
    }

    #[test]
    fn a_payment_method_is_not_a_method_override() {
        assert_eq!(FieldName::METHOD.relation("method"), Relation::Unrelated);
        assert_eq!(FieldName::METHOD.relation(".method"), Relation::Same);
    }
}
