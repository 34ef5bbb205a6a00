use http::HeaderMap;
use proptest::prelude::*;

use super::*;
use crate::inspect::path;

fn reaches(pattern: &str, path: &str) -> bool {
    let mut router = Router::default();
    router.add(&Pattern::parse(&format!("ANY {pattern}")).unwrap(), ());
    // A path that is refused does not get round the guard either.
    path::readings(path, &HeaderMap::new())
        .map_or(true, |all| !router.find(&all).unwrap().is_empty())
}

/// The values that the wildcards take, in every way that the pattern matches.
fn captured(pattern: &str, path: &str) -> Result<Vec<String>, Unreadable> {
    let mut router = Router::default();
    router.add(&Pattern::parse(&format!("ANY {pattern}")).unwrap(), ());
    let found = router.find(&path::readings(path, &HeaderMap::new())?)?;
    let captures = found.into_iter().flat_map(|found| found.captures);
    Ok(captures.map(|(_, value)| value).collect())
}

fn is_exact(pattern: &str, path: &str) -> bool {
    Pattern::parse(&format!("ANY {pattern}"))
        .unwrap()
        .is_exactly(path)
}

/// Matching by its definition, with no care for cost.
fn fits(pattern: &[&str], path: &[&str]) -> bool {
    match (pattern, path) {
        ([], _) => path.is_empty(),
        (["**", rest @ ..], _) => (0..=path.len()).any(|skip| fits(rest, &path[skip..])),
        (_, []) => false,
        ([first, rest @ ..], [word, words @ ..]) => {
            let suffix = first.strip_prefix('*');
            suffix.map_or(first == word, |suffix| word.ends_with(suffix)) && fits(rest, words)
        }
    }
}

#[test]
fn an_inner_gap_skips_any_number_of_segments() {
    for path in [
        "/api/users",
        "/index/php/api/users",
        "/a//b.c/API/users.json",
        "/api/api/users",
        "/a/api/index.php/users",
    ] {
        assert!(reaches("/**/api/users", path), "{path}");
    }
    for path in [
        "/",
        "/users",
        "/api/x/users",
        "/a/api/users/7",
        "/xapi/users",
    ] {
        assert!(!reaches("/**/api/users", path), "{path}");
    }
    assert!(reaches("/**/{id}/close", "/a//close"));
    assert!(reaches("/**/pay.php", "/a/pay.php/more"));
    assert_eq!(captured("/**/u/{id}/**", "/u/1/u/2").unwrap(), ["1", "2"]);
}

#[test]
fn a_path_that_is_too_costly_to_match_is_refused() {
    let distinct: String = (0..400).map(|n| format!("/{n}")).collect();
    for (pattern, path) in [
        ("/**/x", "/a".repeat(30_000)),
        ("/**/a/**/a/**/a/**/a/**/x", "/a".repeat(200)),
        ("/**/{id}/**", distinct),
    ] {
        assert_eq!(
            captured(pattern, &path),
            Err(Unreadable::PathTooDeep),
            "{pattern}"
        );
    }
    let deep = "/folder".repeat(200);
    assert_eq!(
        captured("/**/x/{id}", &format!("{deep}/x/7")).unwrap(),
        ["7"]
    );
    assert_eq!(captured("/{id}/**", &"/a".repeat(30_000)).unwrap(), ["a"]);
    assert!(!is_exact("/**/a/**/a/**/a/**/x", &"/a".repeat(30_000)));
}

#[test]
fn a_suffix_is_required_and_is_not_captured() {
    for path in [
        "/p/V1.2.json",
        "/p/V1.2.JSON/",
        "/p/V1.2%2Ejson",
        "/p/V1.2.json;x",
        "/p/V1.2.json.xml",
    ] {
        assert_eq!(captured("/p/{id}.json", path).unwrap(), ["V1.2"], "{path}");
    }
    for path in ["/p/a", "/p/json", "/p/a.xml", "/p/a.jsonp", "/p/a.json/b"] {
        assert!(!reaches("/p/{id}.json", path), "{path}");
    }
    assert_eq!(
        captured("/{id}.tar.gz/x", "/a.b.tar.gz/x").unwrap(),
        ["a.b"]
    );
    assert!(reaches("/admin/*.php", "/admin/users.php/7"));
}

#[test]
fn gaps_and_suffixes_are_exact_only_to_the_letter() {
    let styles = "/admin/**/*.css";
    assert!(is_exact(styles, "/admin/a.css") && is_exact(styles, "/admin/a/b/c.min.css"));
    for path in [
        "/admin/.css",
        "/admin/a.CSS",
        "/admin/a.css.php",
        "/admin/users;.css",
        "/admin/users%3F.css",
        "/admin/users.PHP/a.css",
        "/admin/../a.css",
    ] {
        assert!(!is_exact(styles, path), "{path}");
    }
}

#[test]
fn a_wildcard_inside_a_word_is_a_mistake() {
    for word in [
        "{id}json",
        "a{id}",
        "{id}.",
        "{id}.{format}",
        "**.json",
        "*.*",
        "**/**",
    ] {
        assert!(Pattern::parse(&format!("GET /{word}")).is_err(), "{word}");
    }
}

#[test]
fn a_target_that_may_be_only_a_host_reaches_the_root() {
    assert!(reaches("/", "//host") && !reaches("/", "/host"));
}

#[test]
fn a_wide_escape_may_be_left_as_it_is_while_the_others_are_decoded() {
    assert!(reaches("/a%25u0041", "/%61%u0041"));
}

#[test]
fn spellings_of_a_guarded_path_reach_it() {
    let spellings = "/%65xport /EXPORT //export /export/ /public/..%2fexport /public/%2e%2e/export \
        /public/../export /public/..;/export /export;jsessionid=1 /export%3Bx /%2565xport \
        /public\\..\\export /export%00.png /export%20 /export. /export.json /export.tar.gz \
        /index.php/export /export.php/x //host/export /%u0065xport /%c1%a5xport /ex%09port \
        /%ef%bd%85xport /a/b//../../export /export%3fx /export::$DATA /public/..%20/export";
    for path in spellings.split(' ') {
        assert!(reaches("/export", path), "{path}");
    }
}

#[test]
fn other_paths_do_not() {
    for path in [
        "/",
        "/exports",
        "/export/x",
        "/a/export",
        "/export-2",
        "/a%20b/c.d",
        "/x.php",
    ] {
        assert!(!reaches("/export", path), "{path}");
    }
    assert!(!reaches("/", "/other.php"));
    assert!(!reaches("/a/{id}", "/a/"));
}

#[test]
fn a_script_covers_what_follows_it_and_its_other_names() {
    for path in [
        "/transfer.php/x/y",
        "/transfer",
        "/TRANSFER.PHP",
        "/transfer.php.bak",
    ] {
        assert!(reaches("/transfer.php", path), "{path}");
    }
    assert!(reaches("/admin/index.php", "/admin/"));
    assert!(reaches("/index.php/pay", "/pay"));
}

#[test]
fn wildcards_take_encoded_slashes_and_empty_segments() {
    assert!(reaches("/a/{id}/close", "/a/x%2Fy/close"));
    assert!(reaches("/a/{id}/close", "/a//close"));
    assert!(reaches("/admin/**", "/admin"));
    assert!(reaches("/admin/**", "/admin/../public"));
}

#[test]
fn only_the_literal_path_is_exact() {
    let login = Pattern::parse("POST /login").unwrap();
    assert!(login.is_exactly("/login") && login.is_exactly("/login;jsessionid=A1"));
    for path in [
        "/LOGIN",
        "/login.json",
        "//login",
        "/x/../login",
        "/login;/../x",
        "/login/x",
    ] {
        assert!(!login.is_exactly(path), "{path}");
    }
}

#[test]
fn a_wildcard_is_exact_only_where_no_reading_leaves_it() {
    let [rest, one] =
        ["ANY /public/**", "ANY /public/{id}/view"].map(|text| Pattern::parse(text).unwrap());
    for path in [
        "/public/．．/admin",
        "/public/..+/admin",
        "/public/..::$DATA/admin",
        "/public/a／．．／．．／admin",
    ] {
        assert!(!rest.is_exactly(path), "{path}");
    }
    assert!(!one.is_exactly("/public/+/view") && one.is_exactly("/public/a+b/view"));
    assert!(rest.is_exactly("/public/.well-known/café:1.css") && rest.is_exactly("/public/"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn wildcards_match_as_they_are_defined(
        mut pattern in prop::collection::vec(prop::sample::select(vec!["a", "b", "*", "**", "*.x"]), 1..5),
        path in prop::collection::vec(prop::sample::select(vec!["a", "b", "c.x"]), 1..6),
    ) {
        pattern.dedup();
        let expected = fits(&pattern, &path);
        let [pattern, path] = [pattern, path].map(|words| format!("/{}", words.join("/")));
        prop_assert_eq!(reaches(&pattern, &path), expected, "{} {}", pattern, path);
        prop_assert_eq!(is_exact(&pattern, &path), expected, "{} {}", pattern, path);
    }

    #[test]
    fn stacked_disguises_never_hide_a_path(disguises in prop::collection::vec(0..8usize, 0..5)) {
        let path = disguises.iter().fold("/admin/export".to_owned(), |path, disguise| match disguise {
            0 => format!("/public/..{path}"),
            1 => path.replacen('e', "%65", 1),
            2 => path.replace('%', "%25"),
            3 => path.to_uppercase(),
            4 => format!("/.{path}"),
            5 => format!("{path};v=1"),
            6 => format!("/{}", path.replacen('/', "", 1).replace('/', "%2f")),
            _ => path.replace('/', "//"),
        });
        prop_assert!(reaches("/admin/export", &path), "{}", path);
        prop_assert!(reaches("/**/export", &path), "{}", path);
    }
}
