//! A route covers what its patterns and its `where` say, and costs other requests nothing.

use std::io::{self, Write};
use std::sync::mpsc;

use crate::support::{Gateway, HEAD, Message, Mock, PATIENCE, Request, Rig};

const MULTIPART: &str = "multipart/form-data; boundary=b";

/// One route that always steps up, with these further keys.
fn guarding(keys: &[&str]) -> Rig {
    let keys = keys.join("\n    ");
    Rig::new(&format!(
        "{HEAD}routes:\n  - action: change\n    at_least: high\n    {keys}\n"
    ))
}

/// A file that is over the limit for guarded bodies.
fn upload(target: &str) -> Request {
    let start = "--b\r\nContent-Disposition: form-data; name=\"f\"; filename=\"a.png\"\r\n\r\n";
    let file = "x".repeat(10 << 20);
    Request::post(target).typed(MULTIPART, format!("{start}{file}\r\n--b--\r\n"))
}

#[test]
fn a_query_is_guarded_everywhere_while_uploads_pass() {
    let mut rig = guarding(&[
        "match: ANY /**",
        r#"where: query("rest_route").exists(route, route.startsWith("/users"))"#,
    ]);
    for target in [
        "/?rest_route=/users",
        "/a/b?rest_route=/media&rest.route=%2Fusers/1",
        "/?rest_route=/USERS",
    ] {
        rig.holds(Request::post(target).form("a=1"));
    }
    rig.passes(Request::post("/").form("rest_route=/users"));
    for target in ["/upload.php", "/?rest_route=/media"] {
        assert!(rig.passes(upload(target)).body.len() > 10 << 20);
    }
    rig.releases(Request::post("/?rest_route=/users").form("a=1"));
}

#[test]
fn a_body_streams_when_the_head_rules_the_route_out() {
    let (heard, head) = mpsc::channel();
    let app = Mock::raw(move |stream| {
        let target = Message::read_head(stream)?.target;
        heard.send(target).map_err(io::Error::other)
    });
    let policy = format!(
        r#"{HEAD}routes:
  - action: change
    match: DELETE /**
    where: 'params("a").size() > 0 && "PUT" in methods() && (query("q").size() > 0 || "/x" in paths())'
    at_least: high"#
    );
    let rig = Rig::of(Gateway::start(&policy, &app), app);
    let bytes = rig.ann.bytes(&upload("/media"));
    let mut connection = rig.ann.connect().unwrap();
    connection.get_mut().write_all(&bytes[..4096]).unwrap();
    assert_eq!(head.recv_timeout(PATIENCE).unwrap(), "/media");
}

#[test]
fn paths_gives_every_reading() {
    let mut rig = guarding(&[
        "match: ANY /**",
        r#"where: paths().exists(path, path.matches("^/users/[0-9]+$"))"#,
    ]);
    for target in ["/users/7", "/USERS/7/", "/a/../users/%37", "/users;x/7"] {
        rig.holds(Request::get(target));
    }
    rig.holds(Request::get("/").header("X-Original-URL", "/users/7"));
    rig.passes(Request::get("/users/me"));
    rig.passes(upload("/users/me"));
}

#[test]
fn methods_gives_every_override_and_waits_for_a_body_that_may_hold_one() {
    let mut rig = guarding(&[
        "match: ANY /a",
        r#"where: '"DELETE" in methods() || "PURGE" in methods()'"#,
    ]);
    for request in [
        Request::new("DELETE", "/a"),
        Request::new("purge", "/a"),
        Request::get("/a?_method=delete"),
        Request::post("/a").header("X-HTTP-Method-Override", "put, delete"),
        Request::post("/a").form("_method=delete"),
    ] {
        rig.holds(request);
    }
    rig.passes(Request::get("/a"));
    rig.passes(Request::post("/a").form("_method=put"));
    rig.passes(Request::post("/a").typed("image/png", vec![b'x'; 10 << 20]));

    let mut rig = guarding(&[
        "match: ANY /a",
        "body: form",
        r#"where: '"GET" in methods()'"#,
    ]);
    rig.holds(Request::new("HEAD", "/a"));
    rig.holds(Request::post("/a").typed("text/plain", "_method=get"));
    rig.passes(Request::post("/a").typed("text/plain", "a=1"));
}

#[test]
fn a_route_that_is_ruled_out_has_no_say_in_a_release() {
    let mut rig = Rig::new(&format!(
        r#"{HEAD}routes:
  - {{ action: pay, match: POST /pay, body: form, fields: {{ to: {{ type: text }} }}, at_least: high }}
  - {{ action: change, match: ANY /**, where: 'query("q").size() > 0', at_least: high }}"#
    ));
    let seen = rig.releases(Request::post("/pay").typed("text/plain", "to=bob"));
    assert_eq!(seen.text(), "to=bob");
}

#[test]
fn gaps_and_suffixes_work_in_match_and_except() {
    let mut rig = guarding(&[
        "match: [GET /**/wp-json/users/**, 'GET /p/{id}.json', GET /admin/**]",
        "except: ['GET /admin/**/{name}.css']",
    ]);
    for target in [
        "/wp-json/users",
        "/index/php/wp-json/users/1",
        "/p/2.json",
        "/admin/users.php/a.css",
    ] {
        rig.holds(Request::get(target));
    }
    for target in ["/a/wp-json/posts", "/p/2", "/admin/a/b.css"] {
        rig.passes(Request::get(target));
    }
    rig.refuses(Request::get(&"/a".repeat(2000)), 400, "too many segments");
}

#[test]
fn a_description_leaves_out_a_format_suffix_but_no_doubt() {
    let mut rig = guarding(&[
        "match: ['DELETE /projects/{id}', 'DELETE /p/{id}.json']",
        "fields: { id: { type: text } }",
        "describe: 'Delete {id}'",
        r#"rules: [{ name: kept, when: 'fields.id in ["a", "b.json"]', then: deny }]"#,
    ]);
    for (target, shown) in [
        ("/projects/p2.json", "p2"),
        ("/projects/p2.xml", "p2"),
        ("/p/p2.json", "p2"),
        ("/projects/p2.csv", "p2.csv / p2"),
        ("/projects/p2.json.json", "p2.json.json / p2.json"),
        ("/projects/p2.json?id=p2.json", "p2.json / p2"),
    ] {
        let hold = rig.holds(Request::new("DELETE", target));
        assert_eq!(hold["description"], format!("Delete {shown}"), "{hold}");
    }
    for target in ["/projects/a.json", "/projects/b.json"] {
        rig.stops(Request::new("DELETE", target), 403);
    }
}
