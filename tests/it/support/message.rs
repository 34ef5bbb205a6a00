//! An HTTP/1.1 request or response, as it was on the wire.

use std::fmt;
use std::io::{self, BufRead, Read};

use serde_json::Value;

#[derive(Clone, Default)]
pub(crate) struct Message {
    /// The first line and the headers, untouched.
    pub(crate) head: String,
    /// Of a request.
    pub(crate) method: String,
    pub(crate) target: String,
    /// Of a response.
    pub(crate) status: u16,
    /// Without any chunk framing.
    pub(crate) body: Vec<u8>,
    pub(crate) trailers: String,
}

impl Message {
    /// The next message, with its body.
    #[track_caller]
    pub(crate) fn read(from: &mut impl BufRead) -> Self {
        let mut message = Self::read_head(from).unwrap();
        message.read_body(from).unwrap();
        message
    }

    pub(crate) fn read_head(from: &mut impl BufRead) -> io::Result<Self> {
        let head = read_block(from)?;
        let mut words = head.split_whitespace().map(str::to_owned);
        let (first, second) = (
            words.next().unwrap_or_default(),
            words.next().unwrap_or_default(),
        );
        Ok(match first.starts_with("HTTP/") {
            true => Self {
                status: second.parse().map_err(io::Error::other)?,
                head,
                ..Self::default()
            },
            false => Self {
                method: first,
                target: second,
                head,
                ..Self::default()
            },
        })
    }

    pub(crate) fn read_body(&mut self, from: &mut impl BufRead) -> io::Result<()> {
        if matches!(self.status, 100..200 | 204 | 304) {
            return Ok(());
        }
        if self.header("transfer-encoding").is_some() {
            while let Some(chunk) = Self::read_chunk(from)? {
                self.body.extend(chunk);
            }
            self.trailers = read_block(from)?;
        } else if let Some(length) = self.header("content-length") {
            self.body = vec![0; length.parse().map_err(io::Error::other)?];
            from.read_exact(&mut self.body)?;
        } else if self.status != 0 {
            from.read_to_end(&mut self.body)?;
        }
        Ok(())
    }

    /// Nothing at the last chunk.
    pub(crate) fn read_chunk(from: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
        let mut line = String::new();
        from.read_line(&mut line)?;
        let size = u64::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
        if size == 0 {
            return Ok(None);
        }
        let mut chunk = Vec::new();
        from.take(size).read_to_end(&mut chunk)?;
        from.read_exact(&mut [0; 2])?;
        Ok(Some(chunk))
    }

    pub(crate) fn headers(&self, name: &str) -> Vec<&str> {
        let lines = self
            .head
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(':'));
        lines
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
            .collect()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).first().copied()
    }

    /// The target without its query.
    pub(crate) fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        let Ok(value) = serde_json::from_slice(&self.body) else {
            panic!("not JSON: {self:?}")
        };
        value
    }

    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// The id of the hold that this answer names, by header or by redirect.
    pub(crate) fn held(&self) -> Option<String> {
        let page = || self.header("location")?.strip_prefix("/.stepgate/holds/");
        self.header("stepgate-hold")
            .filter(|_| self.status == 401)
            .or_else(page)
            .map(str::to_owned)
    }

    #[track_caller]
    pub(crate) fn hold(&self) -> String {
        let Some(id) = self.held() else {
            panic!("not held: {self:?}")
        };
        id
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "{:.2000}{:.2000}", self.head, self.text())
    }
}

/// Lines up to and including an empty one.
fn read_block(from: &mut impl BufRead) -> io::Result<String> {
    let mut block = Vec::new();
    while block != b"\r\n" && !block.ends_with(b"\r\n\r\n") {
        if from.read_until(b'\n', &mut block)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(String::from_utf8_lossy(&block).into_owned())
}
