use std::io::{Read, Write};

use super::page;
use crate::support::{Gateway, HEAD, Mock, Reply};

fn zip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_script_is_added_to_pages_and_to_nothing_else() {
    let tail = format!(
        "<title>é</title></head><body>{}</body>",
        "<p>row</p>".repeat(20_000)
    );
    let html = format!("<!doctype html><!-- <head> --><html><head>{tail}");
    let sent = html.clone();
    let app = Mock::start(move |request| {
        let reply = Reply::new(200).header("Content-Security-Policy", "default-src 'none'");
        match request.path() {
            "/zipped" => reply
                .header("Content-Type", "text/html")
                .header("Content-Encoding", "gzip")
                .body(zip(&sent)),
            "/text" => reply
                .header("Content-Type", "text/plain")
                .body(sent.clone()),
            _ => reply
                .header("Content-Type", "text/html; charset=utf-8")
                .body(sent.clone()),
        }
    });
    let gateway = Gateway::start(&format!("{HEAD}client_script: inject\nroutes: []\n"), &app);
    let mut browser = gateway.client().with("Accept-Encoding", "gzip, br, zstd");
    let (plain, zipped) = (page(&mut browser, "/"), page(&mut browser, "/zipped"));
    assert_eq!(app.last().header("accept-encoding"), Some("gzip"));
    assert!(
        plain
            .header("content-security-policy")
            .unwrap()
            .contains("script-src http://app.test/.stepgate/")
    );
    let mut unzipped = String::new();
    flate2::read::GzDecoder::new(zipped.body.as_slice())
        .read_to_string(&mut unzipped)
        .unwrap();
    for text in [plain.text(), unzipped] {
        let (start, rest) = text.split_once("</script>").unwrap();
        assert!(
            start.starts_with(
                "<!doctype html><!-- <head> --><html><head><script src=\"/.stepgate/client.js\""
            ),
            "{start}"
        );
        assert!(rest == tail);
    }
    assert!(page(&mut browser, "/text").text() == html && browser.get("/").text() == html);
}
