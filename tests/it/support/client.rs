//! An HTTP/1.1 client that sends just what it is given, on a new connection each time.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Message, PATIENCE};

#[derive(Clone, Debug)]
pub(crate) struct Request {
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Option<Vec<u8>>,
}

impl Request {
    pub(crate) fn new(method: &str, target: &str) -> Self {
        Self {
            method: method.to_owned(),
            target: target.to_owned(),
            headers: Vec::new(),
            body: None,
        }
    }

    pub(crate) fn get(target: &str) -> Self {
        Self::new("GET", target)
    }

    pub(crate) fn post(target: &str) -> Self {
        Self::new("POST", target)
    }

    /// Adds a line, which takes the place of the client's own of that name.
    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: Some(body.into()),
            ..self
        }
    }

    pub(crate) fn typed(self, media: &str, body: impl Into<Vec<u8>>) -> Self {
        self.header("Content-Type", media).body(body)
    }

    pub(crate) fn form(self, body: &str) -> Self {
        self.typed("application/x-www-form-urlencoded", body)
    }

    pub(crate) fn json(self, body: &Value) -> Self {
        self.typed("application/json", body.to_string())
    }

    /// As a browser sends it when it loads a page.
    pub(crate) fn navigation(self) -> Self {
        self.header("Sec-Fetch-Mode", "navigate")
            .header("Sec-Fetch-Dest", "document")
            .header("Accept", "text/html")
    }
}

/// A clone starts with the same cookies, and keeps its own from then on.
#[derive(Clone)]
pub(crate) struct Client {
    /// Shared with the gateway, whose port changes at a restart.
    address: Arc<Mutex<SocketAddr>>,
    headers: Vec<(String, String)>,
    pub(crate) cookies: BTreeMap<String, String>,
    /// The request that made each hold.
    held: BTreeMap<String, Request>,
}

impl Client {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self::following(Arc::new(Mutex::new(address))).with("Host", &address.to_string())
    }

    pub(super) fn following(address: Arc<Mutex<SocketAddr>>) -> Self {
        Self {
            address,
            headers: Vec::new(),
            cookies: BTreeMap::new(),
            held: BTreeMap::new(),
        }
    }

    /// Turns to another node of the cluster, with the same cookies and holds.
    pub(crate) fn at(&mut self, node: &super::Gateway) -> &mut Self {
        self.address = node.client().address;
        self
    }

    /// Sets a header for every request.
    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.set(name, value);
        self
    }

    pub(crate) fn set(&mut self, name: &str, value: &str) {
        self.headers
            .retain(|(own, _)| !own.eq_ignore_ascii_case(name));
        self.headers.push((name.to_owned(), value.to_owned()));
    }

    pub(crate) fn get(&mut self, target: &str) -> Message {
        self.send(Request::get(target))
    }

    /// Posts a form.
    pub(crate) fn post(&mut self, target: &str, form: &str) -> Message {
        self.send(Request::post(target).form(form))
    }

    pub(crate) fn post_json(&mut self, target: &str, body: &Value) -> Message {
        self.send(Request::post(target).json(body))
    }

    /// Posts to a step of a hold, such as `totp` or `cancel`.
    pub(crate) fn step(&mut self, hold: &str, step: &str, body: &Value) -> Message {
        self.post_json(&format!("/.stepgate/holds/{hold}/{step}"), body)
    }

    pub(crate) fn totp(&mut self, hold: &str, code: &str) -> Message {
        self.step(hold, "totp", &json!({"code": code}))
    }

    #[track_caller]
    pub(crate) fn state(&mut self, hold: &str) -> String {
        self.get(&format!("/.stepgate/holds/{hold}"))
            .expect(200)
            .json()["state"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// Asks for the release of a hold that this client made.
    pub(crate) fn release(&mut self, hold: &str) -> Message {
        self.send(self.release_request(hold))
    }

    pub(crate) fn release_request(&self, hold: &str) -> Request {
        Request::new(&self.held[hold].method, &self.held[hold].target).header("Stepgate-Hold", hold)
    }

    #[track_caller]
    pub(crate) fn send(&mut self, request: Request) -> Message {
        self.try_send(request).expect("no answer")
    }

    pub(crate) fn try_send(&mut self, request: Request) -> io::Result<Message> {
        let mut stream = self.connect()?;
        // A refusal may come, and the connection close, before the whole body is written.
        let _ = stream.get_mut().write_all(&self.bytes(&request));
        let mut answer = Message::read_head(&mut stream)?;
        while answer.status == 100 {
            answer = Message::read_head(&mut stream)?;
        }
        if request.method != "HEAD" {
            answer.read_body(&mut stream)?;
        }
        answer
            .headers("set-cookie")
            .into_iter()
            .for_each(|line| self.keep_cookie(line));
        if let Some(hold) = answer.held() {
            self.held.entry(hold).or_insert(request);
        }
        Ok(answer)
    }

    /// Sends a request and leaves the rest of the exchange to the caller.
    pub(crate) fn open(&self, request: &Request) -> BufReader<TcpStream> {
        let mut stream = self.connect().unwrap();
        stream.get_mut().write_all(&self.bytes(request)).unwrap();
        stream
    }

    pub(crate) fn connect(&self) -> io::Result<BufReader<TcpStream>> {
        let address = *self.address.lock();
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(BufReader::new(stream))
    }

    /// The request on the wire, with this client's headers and cookies.
    pub(crate) fn bytes(&self, request: &Request) -> Vec<u8> {
        let has = |name: &str| {
            request
                .headers
                .iter()
                .any(|(own, _)| own.eq_ignore_ascii_case(name))
        };
        let cookies: Vec<_> = self
            .cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let mut own = self.headers.clone();
        own.extend((!cookies.is_empty()).then(|| ("Cookie".to_owned(), cookies.join("; "))));
        let sized = request.body.as_ref().filter(|_| !has("transfer-encoding"));
        own.extend(sized.map(|body| ("Content-Length".to_owned(), body.len().to_string())));
        let mut head = format!("{} {} HTTP/1.1\r\n", request.method, request.target);
        for (name, value) in own
            .iter()
            .filter(|(name, _)| !has(name))
            .chain(&request.headers)
        {
            head += &format!("{name}: {value}\r\n");
        }
        [
            head.as_bytes(),
            b"\r\n",
            request.body.as_deref().unwrap_or_default(),
        ]
        .concat()
    }

    pub(crate) fn keep_cookie(&mut self, line: &str) {
        let Some((name, value)) = line.split(';').next().unwrap().split_once('=') else {
            return;
        };
        if value.is_empty() || line.to_ascii_lowercase().contains("max-age=0") {
            self.cookies.remove(name);
        } else {
            self.cookies.insert(name.to_owned(), value.to_owned());
        }
    }
}
