//! Keeps the case of header names, which a few apps and clients depend on.
//!
//! hyper can do this itself, but with a second header map that costs a fifth of a proxied request.
//! Here hyper writes every name in title case. The few names that came spelled otherwise are noted
//! as a head is read, and put back as it is written. Nothing but the case of a name in a head can
//! change, so a mistake here cannot move where a message ends.

use bytes::Bytes;

/// A name is noted only this far into a line that comes in pieces.
const MAX_NAME: usize = 256;
const MAX_NOTED: usize = 4096;

/// The names of one head that are not in title case, each followed by a colon.
#[derive(Clone, Debug)]
pub(super) struct Spelling(Bytes);

impl Spelling {
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        let mut reader = Reader::default();
        reader.listen();
        reader.feed(head);
        reader.finish()
    }

    /// Respells the names in a head that is about to be sent.
    pub(super) fn restore(&self, mut head: &mut [u8]) {
        let mut names: smallvec::SmallVec<[_; 8]> = self.0.split_inclusive(|&byte| byte == b':').collect();
        while !names.is_empty()
            && let Some(end) = memchr::memchr(b'\n', head)
        {
            head = head.get_mut(end + 1..).unwrap_or_default();
            let is_here = |name: &&[u8]| head.get(..name.len()).is_some_and(|own| own.eq_ignore_ascii_case(name));
            if let Some(name) = names.iter().position(is_here).map(|place| names.remove(place)) {
                head.iter_mut().zip(name).for_each(|(to, from)| *to = *from);
            }
        }
    }
}

/// Looks at what a connection reads from the start of a head to its end.
#[derive(Default)]
pub(super) struct Reader {
    stage: Stage,
    /// The start of a line whose end has yet to come.
    line: Vec<u8>,
    noted: Vec<u8>,
    /// A client spells alike each time, so this is shared by its requests. It also stands for a
    /// pipelined head, which was read before anyone listened.
    last: Option<Spelling>,
}

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Deaf,
    Start,
    Names {
        is_interim: bool,
    },
}

impl Reader {
    /// The next bytes begin a head.
    pub(super) fn listen(&mut self) {
        self.stage = Stage::Start;
        self.line.clear();
    }

    pub(super) fn feed(&mut self, mut bytes: &[u8]) {
        while !matches!(self.stage, Stage::Deaf) {
            let end = memchr::memchr(b'\n', bytes);
            let (line, rest) = bytes.split_at(end.map_or(bytes.len(), |end| end + 1));
            bytes = rest;
            if end.is_some() && self.line.is_empty() {
                self.read_line(line);
                continue;
            }
            self.line.extend(line.iter().take(MAX_NAME - self.line.len()));
            if end.is_none() {
                return;
            }
            let line = std::mem::take(&mut self.line);
            self.read_line(&line);
        }
    }

    fn read_line(&mut self, line: &[u8]) {
        match (self.stage, line) {
            (Stage::Names { is_interim: true }, b"\r\n" | b"\n") => self.stage = Stage::Start,
            (Stage::Names { .. }, b"\r\n" | b"\n") => self.end(),
            (Stage::Names { .. }, _) => {
                let name = odd_name(line).filter(|name| self.noted.len() + name.len() <= MAX_NOTED);
                self.noted.extend_from_slice(name.unwrap_or_default());
            }
            (_, b"\r\n" | b"\n") => {}
            _ => {
                let status = line.strip_prefix(b"HTTP/1.1 1");
                self.stage = Stage::Names { is_interim: status.is_some_and(|rest| !rest.starts_with(b"01")) };
                self.noted.clear();
            }
        }
    }

    fn end(&mut self) {
        self.stage = Stage::Deaf;
        if self.noted.is_empty() {
            self.last = None;
        } else if self.last.as_ref().is_none_or(|last| last.0 != self.noted) {
            self.last = Some(Spelling(Bytes::copy_from_slice(&self.noted)));
        }
    }

    /// The head has been parsed.
    pub(super) fn finish(&mut self) -> Option<Spelling> {
        self.stage = Stage::Deaf;
        self.last.clone()
    }
}

/// A header line's name and colon, unless the name is in title case.
fn odd_name(line: &[u8]) -> Option<&[u8]> {
    // Where the letters begin that would be of the wrong case.
    let mut wrong = b'a';
    for &byte in line {
        match byte {
            b':' => break,
            b'-' => wrong = b'a',
            _ if byte.wrapping_sub(wrong) < 26 => return line.get(..=memchr::memchr(b':', line)?),
            _ => wrong = b'A',
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn head(names: &[String], spell: impl Fn(&str) -> String) -> Vec<u8> {
        let lines: String = names.iter().map(|name| format!("{}: a-b: C\r\n", spell(name))).collect();
        format!("HTTP/1.1 200 OK\r\n{lines}\r\n").into_bytes()
    }

    fn title_case(name: &str) -> String {
        let word = |word: &str| word.to_lowercase().replacen(|_| true, &word.get(..1).unwrap_or("").to_uppercase(), 1);
        name.split('-').map(word).collect::<Vec<_>>().join("-")
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_head_gets_its_spelling_back_however_it_was_split(
            names in prop::collection::vec("[a-cA-C_1-]{1,6}", 0..12),
            piece in 1..80usize,
        ) {
            let names: Vec<_> = names.iter().enumerate().map(|(place, name)| format!("{name}.{place}")).collect();
            let sent = head(&names, str::to_owned);
            let stream = [b"HTTP/1.1 103 Early Hints\r\nLINK: a\r\n\r\n", &*sent, b"bODY: a\r\n\r\n"].concat();
            let mut reader = Reader::default();
            reader.listen();
            stream.chunks(piece).for_each(|piece| reader.feed(piece));
            let mut written = head(&names, title_case);
            reader.finish().iter().for_each(|spelling| spelling.restore(&mut written));
            prop_assert_eq!(String::from_utf8(written), String::from_utf8(sent));
        }
    }
}
