//! Keeps the case of header names, which a few apps and clients depend on.
//!
//! hyper can do this itself, but with a second header map that costs a fifth of a proxied request.
//! Here every name is put in title case as a head is written, and the few that came spelled
//! otherwise are put back. Nothing but the case of a name in a head can
//! change, so a mistake here cannot move where a message ends.

use bytes::Bytes;
use smallvec::SmallVec;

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
}

/// Spells the names in a head that is about to be sent.
pub(super) fn restore(mut head: &mut [u8], spelling: Option<&Spelling>) {
    let mut odd = SmallVec::<[&[u8]; 8]>::new();
    spelling.inspect(|it| odd.extend(it.0.split_inclusive(|&byte| byte == b':')));
    while let Some(end) = memchr::memchr(b'\n', head) {
        head = head.split_at_mut(end + 1).1;
        let is_here = |name: &&[u8]| {
            head.get(name.len() - 1) == Some(&b':')
                && head.split_at(name.len()).0.eq_ignore_ascii_case(name)
        };
        match odd.iter().position(is_here).map(|place| odd.remove(place)) {
            Some(name) => head.split_at_mut(name.len()).0.copy_from_slice(name),
            // Another head follows, as after `100 Continue`. Its first line is no header.
            None if head.starts_with(b"\r\n") => head = head.split_at_mut(2).1,
            None => title_case(head),
        }
    }
}

/// Goes through a header's name eight bytes at a time.
struct Name {
    /// The mark of a first byte that starts a word.
    carry: u64,
    is_over: bool,
}

impl Name {
    const START: Self = Self {
        carry: 0x80,
        is_over: false,
    };

    /// The bits to flip for title case.
    fn miscased(&mut self, bytes: &[u8]) -> u64 {
        const fn each(byte: u8) -> u64 {
            u64::from_le_bytes([byte; 8])
        }
        let word = u64::from_le_bytes(
            bytes
                .first_chunk()
                .copied()
                .unwrap_or_else(|| crate::util::crypto::first(bytes)),
        );
        // Each result has the top bit of a byte set for yes. No sum carries into the next byte.
        let is_between = |word: u64, low: u8, high: u8| {
            let word = word & each(0x7f);
            (word + each(0x80 - low)) & !(word + each(0x7f - high)) & each(0x80)
        };
        let (dashes, colons) = (is_between(word, b'-', b'-'), is_between(word, b':', b':'));
        let letters = is_between(word | each(0x20), b'a', b'z');
        let starts = (dashes << 8) | self.carry;
        let before_colon = colons.wrapping_sub(1) & !colons;
        *self = Self {
            carry: dashes >> 56,
            is_over: colons != 0,
        };
        // Shifted by two, the bit that makes a letter lower case is its top bit.
        (letters & before_colon & !(starts ^ (word << 2))) >> 2
    }
}

fn title_case(line: &mut [u8]) {
    let mut name = Name::START;
    for bytes in line.chunks_mut(8) {
        let flips = name.miscased(bytes);
        match bytes.first_chunk_mut() {
            Some(word) => *word = (u64::from_le_bytes(*word) ^ flips).to_le_bytes(),
            None => bytes
                .iter_mut()
                .zip(flips.to_le_bytes())
                .for_each(|(byte, flip)| *byte ^= flip),
        }
        if name.is_over {
            return;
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
            self.line
                .extend(line.iter().take(MAX_NAME - self.line.len()));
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
                self.stage = Stage::Names {
                    is_interim: status.is_some_and(|rest| !rest.starts_with(b"01")),
                };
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
    let mut name = Name::START;
    for bytes in line.chunks(8) {
        if name.miscased(bytes) != 0 {
            return line.get(..=memchr::memchr(b':', line)?);
        }
        if name.is_over {
            break;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn head(names: &[String], spell: impl Fn(&str) -> String) -> Vec<u8> {
        let lines: String = names
            .iter()
            .map(|name| format!("{}: a-b: C\r\n", spell(name)))
            .collect();
        format!("HTTP/1.1 200 OK\r\n{lines}\r\n").into_bytes()
    }

    fn title_case(name: &str) -> String {
        let word = |word: &str| {
            word.to_lowercase()
                .replacen(|_| true, &word.get(..1).unwrap_or("").to_uppercase(), 1)
        };
        name.split('-').map(word).collect::<Vec<_>>().join("-")
    }

    #[test]
    fn only_names_change() {
        let mut heads =
            *b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nx-a-b: c-d\r\ne: f\r\n\r\n";
        restore(&mut heads, None);
        assert_eq!(
            &heads,
            b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nX-A-B: c-d\r\nE: f\r\n\r\n"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_head_gets_its_spelling_back_however_it_was_split(
            names in prop::collection::vec("[azAZ_`^|1-]{1,20}", 0..12),
            piece in 1..80usize,
        ) {
            let names: Vec<_> = names.iter().enumerate().map(|(place, name)| format!("{name}.{place}")).collect();
            let sent = head(&names, str::to_owned);
            let stream = [b"HTTP/1.1 103 Early Hints\r\nLINK: a\r\n\r\n", &*sent, b"bODY: a\r\n\r\n"].concat();
            let mut reader = Reader::default();
            reader.listen();
            stream.chunks(piece).for_each(|piece| reader.feed(piece));
            let (mut written, mut titled) = (head(&names, str::to_lowercase), head(&names, str::to_uppercase));
            restore(&mut titled, None);
            prop_assert_eq!(titled, head(&names, title_case));
            restore(&mut written, reader.finish().as_ref());
            prop_assert_eq!(String::from_utf8(written), String::from_utf8(sent));
        }
    }
}
