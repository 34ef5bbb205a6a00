//! A copy of a streamed body in which long values are cut short.
//!
//! It tells which fields a large request had, at a small and bounded cost.

use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use memchr::memmem::Finder;

use super::media::Media;

const MAX_BYTES: usize = 256 << 10;
/// How much is kept of one field, string or part.
const MAX_RUN: usize = 4096;

pub(crate) struct Outline {
    kept: Vec<u8>,
    /// Where the present field, string or part starts in `kept`.
    start: usize,
    /// The rest of that run is being left out.
    is_cutting: bool,
    syntax: Syntax,
}

enum Syntax {
    Form,
    Json {
        is_in_string: bool,
        is_escaped: bool,
    },
    Multipart {
        delimiter: Box<Finder<'static>>,
        /// The last bytes so far, in which a delimiter may begin.
        unsettled: Vec<u8>,
    },
    /// Nothing can be left out.
    Whole,
}

impl Outline {
    pub(crate) fn new(headers: &HeaderMap) -> Self {
        let syntax = match Media::of(headers) {
            _ if headers.contains_key(CONTENT_ENCODING) => Syntax::Whole,
            Ok((Media::Form, _)) => Syntax::Form,
            Ok((Media::Json, _)) => Syntax::Json {
                is_in_string: false,
                is_escaped: false,
            },
            Ok((Media::Multipart { boundary }, _)) => Syntax::Multipart {
                delimiter: Box::new(Finder::new(&format!("--{boundary}")).into_owned()),
                unsettled: Vec::new(),
            },
            Ok((Media::Untyped | Media::Other, _)) | Err(_) => Syntax::Whole,
        };
        Self {
            kept: Vec::new(),
            start: 0,
            is_cutting: false,
            syntax,
        }
    }

    /// Adds the next bytes. Nothing if the fields can no longer be told.
    pub(crate) fn add(mut self, data: &[u8]) -> Option<Self> {
        let mut syntax = std::mem::replace(&mut self.syntax, Syntax::Whole);
        match &mut syntax {
            Syntax::Form => self.add_form(data)?,
            Syntax::Json {
                is_in_string,
                is_escaped,
            } => self.add_json(data, is_in_string, is_escaped),
            Syntax::Multipart {
                delimiter,
                unsettled,
            } => self.add_multipart(data, delimiter, unsettled)?,
            Syntax::Whole => self.kept.extend_from_slice(data),
        }
        (self.kept.len() <= MAX_BYTES).then_some(Self { syntax, ..self })
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        if let Syntax::Multipart { unsettled, .. } = self.syntax {
            self.kept.extend(unsettled);
        }
        self.kept
    }

    fn add_form(&mut self, mut data: &[u8]) -> Option<()> {
        while let Some(at) = memchr::memchr2(b'&', b';', data) {
            let (field, rest) = data.split_at(at);
            let (separator, rest) = rest.split_at(1);
            self.extend_run(field, b"=")?;
            self.begin_run(separator);
            data = rest;
        }
        self.extend_run(data, b"=")
    }

    fn add_json(&mut self, data: &[u8], is_in_string: &mut bool, is_escaped: &mut bool) {
        for &byte in data {
            let is_quote = byte == b'"' && !*is_escaped;
            *is_escaped = *is_in_string && byte == b'\\' && !*is_escaped;
            if is_quote {
                *is_in_string = !*is_in_string;
                self.begin_run(b"\"");
            } else if *is_in_string && self.kept.len() - self.start >= MAX_RUN {
                // A cut could fall within an escape, so one letter stands for the whole string.
                self.kept.truncate(self.start);
                self.kept.push(b'x');
                self.is_cutting = true;
            } else if !self.is_cutting {
                self.kept.push(byte);
            }
        }
    }

    fn add_multipart(
        &mut self,
        data: &[u8],
        delimiter: &Finder<'_>,
        unsettled: &mut Vec<u8>,
    ) -> Option<()> {
        const END_OF_HEAD: &[u8] = b"\r\n\r\n";
        let length = delimiter.needle().len();
        unsettled.extend_from_slice(data);
        let mut rest = unsettled.as_slice();
        while let Some(at) = delimiter.find(rest) {
            self.extend_run(rest.get(..at)?, END_OF_HEAD)?;
            if self.is_cutting {
                self.kept.extend_from_slice(b"\r\n");
            }
            self.begin_run(delimiter.needle());
            rest = rest.get(at + length..)?;
        }
        let (settled, rest) = rest.split_at(rest.len().saturating_sub(length - 1));
        self.extend_run(settled, END_OF_HEAD)?;
        *unsettled = rest.to_vec();
        Some(())
    }

    fn begin_run(&mut self, opening: &[u8]) {
        self.kept.extend_from_slice(opening);
        self.start = self.kept.len();
        self.is_cutting = false;
    }

    /// Fails if the run has to be cut before `end_of_name`, which would hide its name.
    fn extend_run(&mut self, data: &[u8], end_of_name: &[u8]) -> Option<()> {
        let room = MAX_RUN.saturating_sub(self.kept.len() - self.start);
        let (fitting, rest) = data.split_at(room.min(data.len()));
        self.kept.extend_from_slice(fitting);
        if !rest.is_empty() && !std::mem::replace(&mut self.is_cutting, true) {
            memchr::memmem::find(self.kept.get(self.start..)?, end_of_name)?;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use http::header::CONTENT_TYPE;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::inspect::name::FieldName;
    use crate::inspect::params::{Bounds, Params};

    fn users(media: &str, body: &str, chunk: usize) -> Option<Vec<String>> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, media.parse().unwrap())]);
        let mut chunks = body.as_bytes().chunks(chunk);
        let kept = chunks
            .try_fold(Outline::new(&headers), Outline::add)?
            .finish();
        assert!(kept.len() < 3 * MAX_RUN);
        let bounds = Bounds {
            bytes: MAX_BYTES,
            fields: 100,
            depth: 8,
        };
        let mut params = Params::from_query(None, bounds).unwrap();
        params.read_body(&headers, &kept, None).unwrap();
        let found = params.all(&FieldName::new("user").unwrap()).unwrap();
        Some(found.into_iter().map(Into::into).collect())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_field_between_long_ones_is_kept(length in prop_oneof![4000..4200_usize, 0..40_000_usize], chunk in 1..9000_usize) {
            let (text, escaped) = ("a".repeat(length), "\\\"\\\\".repeat(length / 4));
            let part = |name, value| format!("--b0\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n");
            for (media, body) in [
                ("application/x-www-form-urlencoded", format!("a={text}&user=bob&b={text}")),
                ("application/json", format!(r#"{{"a":"{escaped}","user":"bob","b":"{text}"}}"#)),
                ("multipart/form-data; boundary=b0", part("a", &*text) + &part("user", "bob") + &part("b", &*text) + "--b0--\r\n"),
            ] {
                prop_assert_eq!(users(media, &body, chunk), Some(vec!["bob".to_owned()]), "{}", media);
            }
        }
    }

    #[test]
    fn a_name_cannot_hide_behind_padding() {
        let body = format!("{}user=bob", "+".repeat(MAX_RUN));
        assert_eq!(users("application/x-www-form-urlencoded", &body, 100), None);
    }
}
