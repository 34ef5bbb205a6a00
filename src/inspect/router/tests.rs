use http::HeaderMap;
use proptest::prelude::*;

use super::*;
use crate::inspect::path;

fn reaches(pattern: &str, path: &str) -> bool {
    let mut router = Router::default();
    router.add(&Pattern::parse(&format!("ANY {pattern}")).unwrap(), ());
    // A path that is refused does not get round the guard either.
    path::readings(path, &HeaderMap::new()).map_or(true, |all| !router.find(&all).is_empty())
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
    }
}
