//! A file's lines as UTF-8, whatever its encoding and line endings.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Decoder, Encoding, WINDOWS_1252};

use super::Diagnostics;
use crate::util::text::marked_encoding;

const CHUNK: u64 = 64 << 10;
pub(super) const MAX_LINE: usize = 1 << 20;

pub(super) struct Lines {
    source: Box<dyn Read>,
    /// For a file whose encoding is marked or given. Any other is detected line by line.
    decoder: Option<Decoder>,
    /// Whether the first line beyond ASCII was UTF-8.
    is_utf8: Option<bool>,
    buffer: Vec<u8>,
    start: usize,
    is_eof: bool,
    number: u64,
    peeked: Option<String>,
}

impl Lines {
    pub(super) fn open(path: &Path, encoding: Option<&'static Encoding>) -> io::Result<Self> {
        let mut source: Box<dyn Read> = if path == "-" {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut head = Vec::new();
        source.by_ref().take(4).read_to_end(&mut head)?;
        match head.as_slice() {
            b"PK\x03\x04" | b"\xd0\xcf\x11\xe0" => {
                return Err(io::Error::other(
                    "it is a workbook or an archive; save or unpack it as CSV",
                ));
            }
            [0x1f, 0x8b, ..] => {
                return Err(io::Error::other(
                    "it is compressed; pipe it through `gunzip` to `-`",
                ));
            }
            b"\xff\xfe\0\0" | b"\0\0\xfe\xff" => {
                return Err(io::Error::other("it is UTF-32; save it as UTF-8"));
            }
            _ => {}
        }
        let encoding = marked_encoding(&head)
            .map(|(marked, _)| marked)
            .or(encoding);
        Ok(Self {
            source: Box::new(io::Cursor::new(head).chain(source)),
            decoder: encoding.map(Encoding::new_decoder),
            is_utf8: None,
            buffer: Vec::new(),
            start: 0,
            is_eof: false,
            number: 0,
            peeked: None,
        })
    }

    /// The number of the line that was last given or peeked at.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// Skips blank lines, and shows the next.
    pub(super) fn peek(&mut self, diagnostics: &mut Diagnostics) -> Option<&str> {
        // DOS tools end a file with Ctrl-Z.
        while self
            .peeked
            .as_ref()
            .is_none_or(|text| text.chars().all(|c| c.is_whitespace() || c == '\u{1a}'))
        {
            self.peeked = None;
            self.peeked = Some(self.next(diagnostics)?);
        }
        self.peeked.as_deref()
    }

    pub(super) fn next(&mut self, diagnostics: &mut Diagnostics) -> Option<String> {
        if let Some(text) = self.peeked.take() {
            return Some(text);
        }
        loop {
            let bytes = self.bytes().unwrap_or_else(|error| {
                diagnostics.fatal(self.number + 1, error);
                self.is_eof = true;
                self.start = self.buffer.len();
                None
            })?;
            self.number += 1;
            match self.decode(bytes, diagnostics) {
                // Files that were joined have a byte-order mark in the middle.
                Some(text) if text.starts_with('\u{feff}') => {
                    return Some(text.replacen('\u{feff}', "", 1));
                }
                Some(text) => return Some(text),
                None => diagnostics.fault(
                    self.number,
                    "it is not in the encoding of the rest; save the file as UTF-8",
                ),
            }
        }
    }

    fn decode(&mut self, bytes: Vec<u8>, diagnostics: &mut Diagnostics) -> Option<String> {
        match String::from_utf8(bytes) {
            Ok(text) if text.is_ascii() => Some(text),
            Ok(text) if self.decoder.is_some() => {
                Some(text).filter(|text| !text.contains('\u{fffd}'))
            }
            Ok(text) => self.is_utf8.get_or_insert(true).then_some(text),
            Err(_) if *self.is_utf8.get_or_insert(false) => None,
            Err(error) => {
                let note =
                    "this is not UTF-8, and was read as Windows-1252; name another with --encoding";
                diagnostics.note("encoding", self.number, note);
                Some(
                    WINDOWS_1252
                        .decode_without_bom_handling(error.as_bytes())
                        .0
                        .into_owned(),
                )
            }
        }
    }

    fn bytes(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            let rest = self.buffer.get(self.start..).unwrap_or_default();
            let end = memchr::memchr2(b'\n', b'\r', rest);
            // An ending is up to three bytes, which a chunk may have cut.
            if self.is_eof || end.is_some_and(|end| end + 3 <= rest.len()) {
                let (line, after) = rest.split_at(end.unwrap_or(rest.len()));
                let ending = match after {
                    [b'\r', b'\r', b'\n', ..] => 3,
                    [b'\r', b'\n', ..] => 2,
                    _ => after.len().min(1),
                };
                self.start += line.len() + ending;
                return Ok((!rest.is_empty()).then(|| line.to_vec()));
            }
            if rest.len() > MAX_LINE {
                return Err(io::Error::other(format!(
                    "it is longer than {} MiB",
                    MAX_LINE >> 20
                )));
            }
            self.fill()?;
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let mut chunk = Vec::with_capacity(CHUNK as usize);
        self.is_eof = self.source.by_ref().take(CHUNK).read_to_end(&mut chunk)? == 0;
        if let Some(decoder) = &mut self.decoder {
            let mut text = String::with_capacity(
                decoder
                    .max_utf8_buffer_length(chunk.len())
                    .unwrap_or_default(),
            );
            // There is room for all of it, and damage shows in the text.
            let _ = decoder.decode_to_string(&chunk, &mut text, self.is_eof);
            chunk = text.into_bytes();
        }
        self.buffer.extend(chunk);
        Ok(())
    }
}
