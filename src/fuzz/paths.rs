//! The input is a request's target. Wherever a server would route it, a guard there applies.

use http::{HeaderMap, Uri};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::unescape;
use crate::inspect::path;
use crate::inspect::router::{Pattern, Router};

const EXEMPTIONS: [&str; 5] = [
    "ANY /public/**",
    "ANY /public/**/view",
    "ANY /public/{id}.css",
    "ANY /public/{id}/view",
    "ANY /login",
];

pub(super) fn check(input: &[u8]) -> Option<()> {
    let uri = Uri::try_from(input).ok()?;
    let sent = uri.path();
    if !sent.starts_with('/') {
        return None;
    }
    let none = HeaderMap::new();
    let readings = path::readings(sent, &none).ok()?;
    assert_eq!(
        *readings[0],
        *sent.as_bytes(),
        "the literal reading is not the first"
    );

    let whatwg = url::Url::parse("http://app.test/").unwrap().join(sent).ok();
    let servlet: Vec<_> = sent
        .split('/')
        .filter_map(|segment| segment.split(';').next())
        .collect();
    let by_servers = [
        Some(resolved(&unescape(sent.as_bytes()))),
        Some(resolved(&unescape(servlet.join("/").as_bytes()))),
        whatwg.map(|url| resolved(&unescape(url.path().as_bytes()))),
    ];
    for theirs in by_servers.into_iter().flatten().flatten() {
        if let Ok(pattern) = Pattern::parse(&format!("ANY /{theirs}")) {
            assert!(
                !router(&pattern)
                    .find(&readings)
                    .is_ok_and(|found| found.is_empty()),
                "{sent} gets round a guard on /{theirs}"
            );
        }
    }

    for (written, pattern) in EXEMPTIONS.map(|written| (written, Pattern::parse(written).unwrap()))
    {
        // An exemption allows for a closing `;jsessionid=…`, which only a servlet container drops.
        for reading in readings
            .iter()
            .filter(|reading| pattern.is_exactly(sent) && !reading.contains(&b';'))
        {
            let is_inside = !router(&pattern)
                .find(&std::iter::once(reading.clone()).collect())
                .is_ok_and(|found| found.is_empty());
            assert!(
                is_inside,
                "{sent} is exempt as {written}, but may mean {}",
                reading.escape_ascii()
            );
        }
    }
    Some(())
}

fn router(pattern: &Pattern) -> Router<()> {
    let mut router = Router::default();
    router.add(pattern, ());
    router
}

/// The path as a file server resolves it, written for a policy.
fn resolved(path: &[u8]) -> Option<String> {
    let mut kept = Vec::new();
    for segment in std::str::from_utf8(path).ok()?.split('/') {
        match segment {
            "" | "." => {}
            ".." => {
                kept.pop();
            }
            _ => kept.push(utf8_percent_encode(segment, NON_ALPHANUMERIC).to_string()),
        }
    }
    Some(kept.join("/"))
}
