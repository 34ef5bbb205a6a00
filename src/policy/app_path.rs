//! The path of a public URL, and the paths in a policy that are written relative to it.

use super::item::Item;
use crate::inspect::percent_decode;
use crate::util::text::fold;

const MAX_BYTES: usize = 256;
const MAX_SEGMENTS: usize = 8;

/// Empty, or `/tracker` with no trailing slash. It is so plain that it has only one reading.
pub(super) fn of(item: Item<'_>, url: &url::Url) -> Option<String> {
    item.require(
        url.query().is_none() && url.fragment().is_none(),
        "this URL has a query or a fragment",
        "give only the scheme, host, port and path",
    )?;
    let path = url.path().strip_suffix('/').unwrap_or(url.path());
    let is_plain = |segment: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
        !segment.is_empty()
            && segment.bytes().all(is_allowed)
            && !segment.ends_with('.')
            && !segment.eq_ignore_ascii_case(".stepgate")
    };
    item.require(
        path.split('/').skip(1).all(is_plain),
        "an app cannot be served under this path",
        "use letters, digits, `-`, `_`, `~` and inner dots, as in https://intranet.example/tracker",
    )?;
    item.require(
        path.len() <= MAX_BYTES && segments(path).count() <= MAX_SEGMENTS,
        "this path is too long",
        format!("keep to {MAX_SEGMENTS} segments and {MAX_BYTES} bytes"),
    )?;
    Some(path.to_owned())
}

/// The full path that a policy means. One that can name nothing under `app_path` is relative to it.
/// `path` starts with a slash, and may have wildcards or a query.
pub(crate) fn absolute(app_path: &str, path: &str) -> String {
    match place(app_path, path) {
        Place::Under | Place::Either => path.to_owned(),
        Place::Outside => format!("{app_path}{path}"),
    }
}

/// Each full path that a pattern may mean. `/{id}/close` makes sense both as it is and as relative.
pub(super) fn meanings(app_path: &str, path: &str) -> Vec<String> {
    let mut meanings = vec![absolute(app_path, path)];
    if matches!(place(app_path, path), Place::Either) {
        meanings.push(format!("{app_path}{path}"));
    }
    meanings
}

enum Place {
    Under,
    /// Under the app's path, but only by way of a wildcard.
    Either,
    Outside,
}

fn place(app_path: &str, path: &str) -> Place {
    let mut words = segments(path.split('?').next().unwrap_or(path));
    let mut place = Place::Under;
    for (depth, own) in segments(app_path).enumerate() {
        match words.next() {
            Some("**") => break,
            Some(word) if word == "*" || (word.starts_with('{') && word.ends_with('}')) => {
                if depth == 0 {
                    place = Place::Either;
                }
            }
            Some(word) if is_same(word, own) => {}
            _ => return Place::Outside,
        }
    }
    place
}

fn is_same(word: &str, own: &str) -> bool {
    fold(&String::from_utf8_lossy(&percent_decode(word.as_bytes()))).eq_ignore_ascii_case(own)
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}
