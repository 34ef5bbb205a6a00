//! Rewrites a page as it streams past.

use std::cell::RefCell;
use std::io::Write;
use std::rc::Rc;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::{GzEncoder, MultiGzDecoder};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_LENGTH,
    CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY, CONTENT_TYPE, ETAG,
    IF_MODIFIED_SINCE, IF_NONE_MATCH,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body_util::BodyExt;
use lol_html::html_content::{ContentType, Element};
use lol_html::{HtmlRewriter, Settings, element};

use super::csp;
use crate::policy::Origin;
use crate::proxy::{Body, Fault, headers};
use crate::util::crypto;

/// Input is taken in slices, so that a highly compressed page cannot balloon all at once.
const SLICE: usize = 8 << 10;

/// Makes sure that the page comes whole, in an encoding that can be opened here.
pub(super) fn prepare(request: &mut HeaderMap) {
    let takes_gzip = request
        .get(ACCEPT_ENCODING)
        .is_some_and(|list| list.to_str().is_ok_and(|list| list.contains("gzip")));
    request.insert(
        ACCEPT_ENCODING,
        HeaderValue::from_static(if takes_gzip { "gzip" } else { "identity" }),
    );
    request.remove(IF_NONE_MATCH);
    request.remove(IF_MODIFIED_SINCE);
}

pub(super) fn apply(response: Response<Body>, origin: &Origin) -> Response<Body> {
    let text = |name| {
        response
            .headers()
            .get(name)
            .and_then(|it: &HeaderValue| it.to_str().ok())
            .unwrap_or_default()
            .to_ascii_lowercase()
    };
    let (media, encoding) = (text(CONTENT_TYPE), text(CONTENT_ENCODING));
    let is_page = media.starts_with("text/html")
        && !media.contains("utf-16")
        && !text(CONTENT_DISPOSITION).starts_with("attachment");
    let is_whole = matches!(response.body(), Body::Relayed(_))
        && response.status() != StatusCode::PARTIAL_CONTENT;
    if !is_page
        || !is_whole
        || hyper::body::Body::is_end_stream(response.body())
        || !matches!(encoding.as_str(), "" | "identity" | "gzip")
    {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let allowance = csp::Allowance {
        source: format!("{}/.stepgate/", origin.url),
        nonce: crypto::random_id(),
    };
    for (name, line) in &mut head.headers {
        if let (true, Ok(policies)) = (
            name == CONTENT_SECURITY_POLICY || name == CONTENT_SECURITY_POLICY_REPORT_ONLY,
            line.to_str(),
        ) {
            *line = headers::value(allowance.amend(policies));
        }
    }
    for name in [CONTENT_LENGTH, ETAG, ACCEPT_RANGES] {
        head.headers.remove(name);
    }
    let start = Some((
        body,
        Bytes::new(),
        Rewrite::new(allowance, &origin.path, encoding == "gzip"),
    ));
    let stream = futures_util::stream::try_unfold(start, async |state| {
        let Some((mut body, mut input, mut rewrite)) = state else {
            return Ok(None);
        };
        while input.is_empty() {
            let Some(frame) = body.frame().await else {
                return Ok(Some((rewrite.finish().ok_or(Fault::Protocol)?, None)));
            };
            input = frame?.into_data().unwrap_or_default();
        }
        let output = rewrite
            .push(&input.split_to(input.len().min(SLICE)))
            .ok_or(Fault::Protocol)?;
        Ok(Some((output, Some((body, input, rewrite)))))
    });
    Response::from_parts(head, Body::Generated(Box::pin(stream)))
}

type Sink = Box<dyn FnMut(&[u8])>;
type Gzip = (MultiGzDecoder<Vec<u8>>, GzEncoder<Vec<u8>>);

struct Rewrite {
    /// Gone once the head is behind us. The rest then passes as it is.
    html: Option<HtmlRewriter<'static, Sink>>,
    written: Rc<RefCell<Vec<u8>>>,
    gzip: Option<Gzip>,
    is_past_head: Rc<std::cell::Cell<bool>>,
}

impl Rewrite {
    fn new(allowance: csp::Allowance, app_path: &str, is_gzip: bool) -> Self {
        let (written, is_past_head) = (
            Rc::<RefCell<Vec<u8>>>::default(),
            Rc::<std::cell::Cell<bool>>::default(),
        );
        let mut script = Some(format!(
            r#"<script src="{app_path}/.stepgate/client.js" nonce="{}"></script>"#,
            allowance.nonce
        ));
        let past = Rc::clone(&is_past_head);
        // The script has to run before any of the app's own can take a reference to `fetch`.
        let on_element = move |element: &mut Element<'_, '_>| {
            let tag = element.tag_name();
            match script.take_if(|_| tag != "html") {
                Some(script) if tag == "head" => element.prepend(&script, ContentType::Html),
                Some(script) => element.before(&script, ContentType::Html),
                None => {}
            }
            let is_policy = element
                .get_attribute("http-equiv")
                .is_some_and(|name| name.eq_ignore_ascii_case("content-security-policy"));
            if let Some(policy) = element.get_attribute("content").filter(|_| is_policy) {
                element.set_attribute(
                    "content",
                    &allowance.amend(&policy.replace("&#39;", "'").replace("&#x27;", "'")),
                )?;
            }
            past.set(past.get() || matches!(tag.as_str(), "body" | "div" | "p"));
            Ok(())
        };
        let sink = Rc::clone(&written);
        let sink: Sink = Box::new(move |bytes| sink.borrow_mut().extend_from_slice(bytes));
        let settings = Settings::new()
            .append_element_content_handler(element!("*", on_element))
            .with_strict(false);
        let gzip = is_gzip.then(|| {
            (
                MultiGzDecoder::new(Vec::new()),
                GzEncoder::new(Vec::new(), Compression::fast()),
            )
        });
        Self {
            html: Some(HtmlRewriter::new(settings, sink)),
            written,
            gzip,
            is_past_head,
        }
    }

    fn push(&mut self, input: &[u8]) -> Option<Bytes> {
        let plain = match &mut self.gzip {
            Some((decoder, _)) => decoder
                .write_all(input)
                .and_then(|()| decoder.flush())
                .ok()
                .map(|()| std::mem::take(decoder.get_mut()))?,
            None => input.to_vec(),
        };
        match &mut self.html {
            Some(html) => html.write(&plain).ok()?,
            None => self.written.borrow_mut().extend(plain),
        }
        // Ending the parser hands over whatever it had buffered.
        self.html
            .take_if(|_| self.is_past_head.get())
            .map(HtmlRewriter::end)
            .transpose()
            .ok()?;
        let output = self.written.take();
        match &mut self.gzip {
            Some((_, encoder)) => encoder
                .write_all(&output)
                .and_then(|()| encoder.flush())
                .ok()
                .map(|()| std::mem::take(encoder.get_mut()).into()),
            None => Some(output.into()),
        }
    }

    fn finish(mut self) -> Option<Bytes> {
        self.is_past_head.set(true);
        let last = self.push(&[])?;
        let trailer = self
            .gzip
            .map_or(Ok(Vec::new()), |(_, encoder)| encoder.finish())
            .ok()?;
        Some([&last, trailer.as_slice()].concat().into())
    }
}
