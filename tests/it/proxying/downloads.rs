//! Long answers, which pass through the kernel and not through hyper.

use std::io::{self, Read, Write};
use std::sync::mpsc;

use parking_lot::Mutex;

use crate::support::{BANK, Gateway, Message, Mock, PATIENCE, Reply, Request, transfer, until};

const LONG: usize = 1 << 20;

fn start(proxy: &str) -> (Mock, Gateway) {
    let (app, policy) = (
        Mock::app(),
        format!("{BANK}proxy: {{ pool_idle: 1m, {proxy} }}"),
    );
    let gateway = Gateway::with(&policy)
        .upstream(&app.url())
        .args(&["--workers", "1"])
        .start();
    (app, gateway)
}

fn content(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn head(length: usize, more: &str) -> Vec<u8> {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n{more}\r\n").into_bytes()
}

fn pipes(gateway: &Gateway) -> usize {
    let files = std::fs::read_dir(format!("/proc/{}/fd", gateway.pid()))
        .unwrap()
        .flatten();
    files
        .filter_map(|file| file.path().read_link().ok())
        .filter(|to| to.to_string_lossy().starts_with("pipe:"))
        .count()
}

#[test]
fn pipelined_answers_of_any_length_come_whole_on_one_connection_each_side_and_the_guard_stays() {
    let (app, gateway) = start("");
    gateway.enrol("ann");
    app.answer(|first| {
        let mut request = first.clone();
        Reply::raw(move |stream| {
            loop {
                let length = request.target[1..].parse().unwrap();
                stream
                    .get_mut()
                    .write_all(&[head(length, "x-oDD: 1\r\n"), content(length)].concat())?;
                request = Message::read_head(stream)?;
            }
        })
    });
    let (ann, lengths) = (
        gateway.client_of("ann"),
        [LONG, 5, (128 << 10) - 1, 128 << 10, 0, 5 * LONG + 1, LONG],
    );
    let requests = lengths
        .map(|length| Request::get(&format!("/{length}")))
        .into_iter()
        .chain([transfer("amount=5000")]);
    let mut stream = ann.connect().unwrap();
    stream
        .get_mut()
        .write_all(
            &requests
                .flat_map(|request| ann.bytes(&request))
                .collect::<Vec<_>>(),
        )
        .unwrap();
    for length in lengths {
        let answer = Message::read(&mut stream).expect(200);
        assert!(
            answer.body == content(length) && answer.head.contains("x-oDD"),
            "{length}"
        );
    }
    Message::read(&mut stream).hold();
    assert_eq!(
        app.count(""),
        1,
        "the app records only the first request of this connection"
    );
}

#[test]
fn a_request_that_comes_during_a_download_waits_behind_the_one_before_it() {
    let (app, gateway) = start("");
    let (go, wait) = mpsc::channel::<()>();
    let wait = Mutex::new(Some(wait));
    app.answer(move |request| match wait.lock().take() {
        Some(wait) => Reply::raw(move |stream| {
            stream
                .get_mut()
                .write_all(&head(LONG, "Connection: close\r\n"))?;
            let _ = wait.recv();
            stream.get_mut().write_all(&content(LONG))
        }),
        None => Reply::new(200).body(format!("{} {}", request.target, request.text())),
    });
    let client = gateway.client();
    let hidden = String::from_utf8(client.bytes(&Request::get("/hidden"))).unwrap();
    let post = client.bytes(&Request::post("/second").body(&*hidden));
    let (post_head, post_body) = post.split_at(post.len() - hidden.len());
    let mut stream = client.connect().unwrap();
    stream
        .get_mut()
        .write_all(&[&client.bytes(&Request::get("/long")), post_head].concat())
        .unwrap();
    let mut download = Message::read_head(&mut stream).unwrap();
    stream
        .get_mut()
        .write_all(&[post_body, &client.bytes(&Request::get("/third"))].concat())
        .unwrap();
    // The one worker has looked at those bytes by the time that it has served another client.
    gateway.client().get("/other").expect(200);
    drop(go);
    download.read_body(&mut stream).unwrap();
    assert!(download.body == content(LONG));
    assert_eq!(
        Message::read(&mut stream).text(),
        format!("/second {hidden}")
    );
    assert_eq!(Message::read(&mut stream).text(), "/third ");
    assert_eq!(app.count("/hidden"), 0);
}

#[test]
fn a_connection_with_bytes_left_over_or_about_to_close_is_not_used_again() {
    let (app, gateway) = start("");
    const POISON: &str = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\npoison";
    for (more, surplus) in [("", POISON), ("Connection: close\r\n", "")] {
        app.answer(move |request| match request.path() {
            "/long" => Reply::raw(move |stream| {
                stream
                    .get_mut()
                    .write_all(&[head(LONG, more), content(LONG), surplus.into()].concat())?;
                Message::read_head(stream)?;
                stream.get_mut().write_all(POISON.as_bytes())
            }),
            _ => Reply::new(200).header("Connection", "close").body("own"),
        });
        let mut stream = gateway.client().open(&Request::get("/long"));
        assert!(Message::read(&mut stream).body == content(LONG));
        stream
            .get_mut()
            .write_all(&gateway.client().bytes(&Request::post("/next").form("a=1")))
            .unwrap();
        assert_eq!(Message::read(&mut stream).text(), "own");
    }
}

#[test]
fn an_answer_that_breaks_off_or_falls_silent_ends_the_clients_connection() {
    let (app, gateway) = start("idle_timeout: 300ms");
    for hangs in [false, true] {
        app.answer(move |_| {
            Reply::raw(move |stream| {
                stream
                    .get_mut()
                    .write_all(&[head(2 * LONG, ""), content(LONG)].concat())?;
                if hangs {
                    io::copy(stream, &mut io::sink()).map(drop)
                } else {
                    Ok(())
                }
            })
        });
        let (mut stream, mut rest) = (gateway.client().open(&Request::get("/long")), Vec::new());
        Message::read_head(&mut stream).unwrap().expect(200);
        stream.read_to_end(&mut rest).unwrap();
        assert!(rest == content(LONG));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_client_that_leaves_frees_the_pipe_and_the_app() {
    let ((app, gateway), (tell, told)) = (start(""), mpsc::channel());
    app.answer(move |_| {
        let tell = tell.clone();
        Reply::raw(move |stream| {
            stream.get_mut().write_all(&head(LONG, ""))?;
            tell.send(io::copy(stream, &mut io::sink()).is_ok())
                .map_err(io::Error::other)
        })
    });
    let (before, mut stream) = (
        pipes(&gateway),
        gateway.client().open(&Request::get("/long")),
    );
    Message::read_head(&mut stream).unwrap().expect(200);
    assert_eq!(pipes(&gateway), before + 2);
    drop(stream);
    assert_eq!(told.recv_timeout(PATIENCE), Ok(true));
    until("the pipe to close", || pipes(&gateway) == before);
}
