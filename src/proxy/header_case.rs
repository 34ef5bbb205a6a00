//! Keeps the case of header names, which a few apps and clients depend on.
//!
//! hyper can do this itself, but with a second header map that costs a fifth of a proxied request.
//! Here every name is put in title case as a head is written, and the few that arrived in another
//! case are restored. Only the case of names can change, so a mistake here cannot move the end of a
//! message.

use bytes::Bytes;
use smallvec::SmallVec;

/// How much is buffered of a line that arrives in several reads.
const MAX_NAME: usize = 256;
const MAX_RECORDED: usize = 4096;

/// The names of one head that are not in title case, each followed by a colon.
#[derive(Clone, Debug)]
pub(super) struct HeaderCase(Bytes);

impl HeaderCase {
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        let mut recorder = CaseRecorder::default();
        recorder.start();
        recorder.feed(head);
        recorder.finish()
    }
}

/// Restores the case of the names in a head that is about to be sent.
pub(super) fn restore(mut head: &mut [u8], header_case: Option<&HeaderCase>) {
    let mut originals = SmallVec::<[&[u8]; 8]>::new();
    if let Some(header_case) = header_case {
        originals.extend(header_case.0.split_inclusive(|&byte| byte == b':'));
    }
    while let Some(end) = memchr::memchr(b'\n', head) {
        head = head.split_at_mut(end + 1).1;
        let is_here = |name: &&[u8]| {
            head.get(name.len() - 1) == Some(&b':')
                && head.split_at(name.len()).0.eq_ignore_ascii_case(name)
        };
        if let Some(index) = originals.iter().position(is_here) {
            let name = originals.remove(index);
            head.split_at_mut(name.len()).0.copy_from_slice(name);
        } else if head.starts_with(b"\r\n") {
            // Another head follows, as after `100 Continue`. Its first line is not a header.
            head = head.split_at_mut(2).1;
        } else {
            title_case(head);
        }
    }
}

/// Goes through a header's name eight bytes at a time.
struct NameScanner {
    /// `0x80` if the first of the next eight bytes starts a word.
    carry: u64,
    is_done: bool,
}

impl NameScanner {
    const START: Self = Self {
        carry: 0x80,
        is_done: false,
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
        let dashes = is_between(word, b'-', b'-');
        let colons = is_between(word, b':', b':');
        let letters = is_between(word | each(0x20), b'a', b'z');
        let starts = (dashes << 8) | self.carry;
        let before_colon = colons.wrapping_sub(1) & !colons;
        *self = Self {
            carry: dashes >> 56,
            is_done: colons != 0,
        };
        // Shifted by two, the bit that makes a letter lower case is its top bit.
        (letters & before_colon & !(starts ^ (word << 2))) >> 2
    }
}

fn title_case(line: &mut [u8]) {
    let mut name = NameScanner::START;
    for bytes in line.chunks_mut(8) {
        let flips = name.miscased(bytes);
        match bytes.first_chunk_mut() {
            Some(word) => *word = (u64::from_le_bytes(*word) ^ flips).to_le_bytes(),
            None => bytes
                .iter_mut()
                .zip(flips.to_le_bytes())
                .for_each(|(byte, flip)| *byte ^= flip),
        }
        if name.is_done {
            return;
        }
    }
}

/// Records the case of header names as a connection reads a head.
#[derive(Default)]
pub(super) struct CaseRecorder {
    state: RecorderState,
    /// The start of a line whose end has yet to come.
    line: Vec<u8>,
    recorded: Vec<u8>,
    /// A client uses the same case each time, so its requests share this. It is also used for a
    /// pipelined head, which was read before recording began.
    last: Option<HeaderCase>,
}

#[derive(Clone, Copy, Default)]
enum RecorderState {
    #[default]
    Off,
    Start,
    Names {
        is_interim: bool,
    },
}

impl CaseRecorder {
    /// The next bytes begin a head.
    pub(super) fn start(&mut self) {
        self.state = RecorderState::Start;
        self.line.clear();
    }

    pub(super) fn feed(&mut self, mut bytes: &[u8]) {
        while !matches!(self.state, RecorderState::Off) {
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
        match (self.state, line) {
            (RecorderState::Names { is_interim: true }, b"\r\n" | b"\n") => {
                self.state = RecorderState::Start
            }
            (RecorderState::Names { .. }, b"\r\n" | b"\n") => self.end(),
            (RecorderState::Names { .. }, _) => {
                if let Some(name) = irregular_name(line)
                    && self.recorded.len() + name.len() <= MAX_RECORDED
                {
                    self.recorded.extend_from_slice(name);
                }
            }
            (_, b"\r\n" | b"\n") => {}
            _ => {
                let status = line.strip_prefix(b"HTTP/1.1 1");
                self.state = RecorderState::Names {
                    is_interim: status.is_some_and(|rest| !rest.starts_with(b"01")),
                };
                self.recorded.clear();
            }
        }
    }

    fn end(&mut self) {
        self.state = RecorderState::Off;
        if self.recorded.is_empty() {
            self.last = None;
        } else if self
            .last
            .as_ref()
            .is_none_or(|last| last.0 != self.recorded)
        {
            self.last = Some(HeaderCase(Bytes::copy_from_slice(&self.recorded)));
        }
    }

    /// Stops recording. Call once the head has been parsed.
    pub(super) fn finish(&mut self) -> Option<HeaderCase> {
        self.state = RecorderState::Off;
        self.last.clone()
    }
}

/// A header line's name and colon, unless the name is in title case.
fn irregular_name(line: &[u8]) -> Option<&[u8]> {
    let mut name = NameScanner::START;
    for bytes in line.chunks(8) {
        if name.miscased(bytes) != 0 {
            return line.get(..=memchr::memchr(b':', line)?);
        }
        if name.is_done {
            break;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn head(names: &[String], recase: impl Fn(&str) -> String) -> Vec<u8> {
        let lines: String = names
            .iter()
            .map(|name| format!("{}: a-b: C\r\n", recase(name)))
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
        fn a_head_gets_its_case_back_however_it_was_split(
            names in prop::collection::vec("[azAZ_`^|1-]{1,20}", 0..12),
            piece in 1..80usize,
        ) {
            let names: Vec<_> = names.iter().enumerate().map(|(index, name)| format!("{name}.{index}")).collect();
            let sent = head(&names, str::to_owned);
            let stream = [b"HTTP/1.1 103 Early Hints\r\nLINK: a\r\n\r\n", &*sent, b"bODY: a\r\n\r\n"].concat();
            let mut recorder = CaseRecorder::default();
            recorder.start();
            stream.chunks(piece).for_each(|piece| recorder.feed(piece));
            let (mut written, mut titled) = (head(&names, str::to_lowercase), head(&names, str::to_uppercase));
            restore(&mut titled, None);
            prop_assert_eq!(titled, head(&names, title_case));
            restore(&mut written, recorder.finish().as_ref());
            prop_assert_eq!(String::from_utf8(written), String::from_utf8(sent));
        }
    }
}
