//! Finds the user's name in the answer to a `whoami`.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use lol_html::html_content::{Element, TextChunk};
use lol_html::{ElementContentHandlers, HtmlRewriter, Selector, Settings};

use crate::inspect::field::Field;
use crate::inspect::inflate;
use crate::inspect::params::{Bounds, Params};
use crate::policy::identity::NameSource;

pub(super) const MAX_BYTES: usize = 2 << 20;
const BOUNDS: Bounds = Bounds {
    bytes: MAX_BYTES,
    fields: 10_000,
    depth: 32,
};

pub(super) fn text(source: &NameSource, answer: Response<Bytes>) -> Option<String> {
    let (mut head, body) = answer.into_parts();
    match source {
        NameSource::Header(name) => {
            let value = super::super::only_header(&head.headers, name).ok()??;
            String::from_utf8(value.to_vec()).ok()
        }
        NameSource::Json(field) => {
            let json = HeaderValue::from_static("application/json");
            head.headers.insert(CONTENT_TYPE, json);
            let mut params = Params::from_query(None, BOUNDS).ok()?;
            params.read_body(&head.headers, &body, None).ok()?;
            Field::only_text(field, &params).ok()?
        }
        NameSource::Html {
            selector,
            attribute,
        } => {
            let page = inflate(&head.headers, &body, MAX_BYTES).ok()?;
            let (page, ..) = charset(&head.headers).decode(&page);
            // Names that differ only in what cannot be decoded must not become one.
            select(&page, selector, attribute.as_deref()).filter(|name| !name.contains('\u{fffd}'))
        }
    }
}

fn charset(headers: &HeaderMap) -> &'static Encoding {
    let named = || {
        let media = headers.get(CONTENT_TYPE)?.to_str().ok()?;
        let label = media.to_ascii_lowercase();
        let label = label.split_once("charset=")?.1.split(';').next()?;
        Encoding::for_label(label.trim_matches('"').as_bytes())
    };
    named().unwrap_or(UTF_8)
}

/// The text of the first element that matches, or one of its attributes.
fn select(page: &str, selector: &Selector, attribute: Option<&str>) -> Option<String> {
    let matches = Cell::new(0_usize);
    let takes_text = Cell::new(false);
    let found = RefCell::new(String::new());
    let on_element = |element: &mut Element<'_, '_>| {
        takes_text.set(false);
        if matches.replace(matches.get() + 1) > 0 {
            return Ok(());
        }
        let usual = match element.tag_name().as_str() {
            "input" => Some("value"),
            "meta" => Some("content"),
            _ => None,
        };
        match attribute.or(usual) {
            Some(name) => *found.borrow_mut() = element.get_attribute(name).unwrap_or_default(),
            None => takes_text.set(true),
        }
        Ok(())
    };
    let on_text = |chunk: &mut TextChunk<'_>| {
        if takes_text.get() {
            found.borrow_mut().push_str(chunk.as_str());
        }
        Ok(())
    };
    let handlers = ElementContentHandlers::default()
        .element(on_element)
        .text(on_text);
    let settings =
        Settings::new().append_element_content_handler((Cow::Borrowed(selector), handlers));
    let mut parser = HtmlRewriter::new(settings, |_: &[u8]| {});
    parser.write(page.as_bytes()).ok()?;
    parser.end().ok()?;
    Some(htmlize::unescape(found.into_inner()).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_element_counts_and_mere_text_does_not() {
        let name = |page| select(page, &"#me a, input".parse().unwrap(), None);
        let decoys = "<!-- <p id=me><a>x</a> --><script>'<p id=me><a>x</a>'</script>";
        let page = format!("{decoys}<p id=me>As <a>O&#39;<b>N&eacute;</b></a> <a>Out</a>");
        assert_eq!(name(&page).unwrap(), "O'Né");
        assert_eq!(
            name("<input value='a&amp;b'><input value=c>").unwrap(),
            "a&b"
        );
        assert_eq!(name("<p>Sign in").unwrap(), "");
    }
}
