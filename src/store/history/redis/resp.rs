//! Commands and replies in RESP 2, the protocol that every Redis and Valkey speaks.

use aws_lc_rs::digest;

/// No reply that we ask for comes near these.
pub(super) const MAX_REPLY: usize = 32 << 20;
const MAX_DEPTH: usize = 8;
const MAX_LINE: usize = 4096;
pub(super) const SLOTS: u16 = 16_384;

pub(crate) struct Script {
    source: &'static str,
    digest: String,
}

pub(crate) struct Command {
    name: &'static str,
    script: Option<&'static Script>,
    count: usize,
    arguments: Vec<u8>,
    pub(super) slot: u16,
    /// It does no harm to send it again when its answer was lost.
    pub(super) may_repeat: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reply {
    Nil,
    Number(i64),
    Bytes(Vec<u8>),
    List(Vec<Self>),
    Error(String),
}

#[derive(Debug, PartialEq)]
pub(super) enum Unread {
    /// More bytes have yet to come.
    Partial,
    Malformed,
}

impl Script {
    pub(crate) fn new(source: &'static str) -> Self {
        Self { source, digest: hex::encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, source.as_bytes())) }
    }
}

impl Command {
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, script: None, count: 0, arguments: Vec::new(), slot: 0, may_repeat: true }
    }

    /// A script that works on one key, with room for `size` bytes of arguments.
    pub(crate) fn script(script: &'static Script, key: &[u8], size: usize) -> Self {
        let arguments = Vec::with_capacity(size + 192);
        Self { script: Some(script), arguments, ..Self::new("EVALSHA") }.arg("1").key(key)
    }

    /// The key must have no braces, which would make only a part of it count for its slot.
    pub(crate) fn key(self, key: &[u8]) -> Self {
        Self { slot: slot(key), ..self }.arg(key)
    }

    pub(crate) fn arg(mut self, argument: impl AsRef<[u8]>) -> Self {
        self.count += 1;
        write_bulk(&mut self.arguments, argument.as_ref());
        self
    }

    pub(crate) fn number(self, number: impl itoa::Integer) -> Self {
        self.arg(itoa::Buffer::new().format(number))
    }

    pub(crate) fn at_most_once(self) -> Self {
        Self { may_repeat: false, ..self }
    }

    /// `with_source` is for a server that does not know the script.
    pub(super) fn write(&self, with_source: bool, out: &mut Vec<u8>) {
        write_length(out, b'*', 1 + usize::from(self.script.is_some()) + self.count);
        let (name, script) = match self.script {
            Some(script) if with_source => ("EVAL", Some(script.source)),
            script => (self.name, script.map(|script| script.digest.as_str())),
        };
        std::iter::once(name).chain(script).for_each(|word| write_bulk(out, word.as_bytes()));
        out.extend_from_slice(&self.arguments);
    }
}

fn write_length(out: &mut Vec<u8>, kind: u8, length: usize) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
    out.extend_from_slice(b"\r\n");
}

fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    write_length(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// CRC-16/XMODEM, a byte at a time.
pub(super) fn slot(key: &[u8]) -> u16 {
    let step = |sum: u16, byte: &u8| {
        let top = (sum >> 8) ^ u16::from(*byte);
        let top = top ^ (top >> 4);
        (sum << 8) ^ (top << 12) ^ (top << 5) ^ top
    };
    key.iter().fold(0, step) % SLOTS
}

impl Reply {
    /// The reply at the start of `bytes`, and what follows it.
    pub(super) fn read(bytes: &[u8]) -> Result<(Self, &[u8]), Unread> {
        Self::read_nested(bytes, MAX_DEPTH)
    }

    fn read_nested(bytes: &[u8], depth: usize) -> Result<(Self, &[u8]), Unread> {
        let (kind, bytes) = bytes.split_first().ok_or(Unread::Partial)?;
        if !b"+-:$*".contains(kind) {
            return Err(Unread::Malformed);
        }
        let unended = if bytes.len() > MAX_LINE { Unread::Malformed } else { Unread::Partial };
        let (line, rest) = split_line(bytes, memchr::memchr(b'\r', bytes).ok_or(unended)?)?;
        let number = || str::from_utf8(line).ok().and_then(|text| text.parse::<i64>().ok()).ok_or(Unread::Malformed);
        let length = || usize::try_from(number()?).ok().filter(|length| *length <= MAX_REPLY).ok_or(Unread::Malformed);
        match kind {
            b'+' => Ok((Self::Bytes(line.to_vec()), rest)),
            b'-' => Ok((Self::Error(String::from_utf8_lossy(line).into_owned()), rest)),
            b':' => Ok((Self::Number(number()?), rest)),
            _ if line == b"-1" => Ok((Self::Nil, rest)),
            b'$' => split_line(rest, length()?).map(|(bytes, rest)| (Self::Bytes(bytes.to_vec()), rest)),
            _ => {
                let (depth, mut items, mut rest) = (depth.checked_sub(1).ok_or(Unread::Malformed)?, Vec::new(), rest);
                for _ in 0..length()? {
                    let (item, after) = Self::read_nested(rest, depth)?;
                    items.push(item);
                    rest = after;
                }
                Ok((Self::List(items), rest))
            }
        }
    }

    /// Nothing, unless it is a list.
    pub(crate) fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Self::Bytes(bytes) = self { str::from_utf8(bytes).ok() } else { None }
    }

    /// In a list of names and values, the text under `name`.
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.items().as_chunks().0.iter().find(|[own, _]| own.text() == Some(name))?.last()?.text()
    }
}

fn split_line(bytes: &[u8], length: usize) -> Result<(&[u8], &[u8]), Unread> {
    match bytes.split_at_checked(length) {
        Some((line, [b'\r', b'\n', rest @ ..])) => Ok((line, rest)),
        Some((_, [_, _, ..])) => Err(Unread::Malformed),
        _ => Err(Unread::Partial),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn slots_follow_the_standard_checksum() {
        assert_eq!(slot(b"123456789"), 0x31C3);
    }

    #[test]
    fn what_is_no_reply_is_refused_without_waiting_for_more() {
        let deep = "*1\r\n".repeat(MAX_DEPTH + 1);
        let endless = format!("+{}", "a".repeat(MAX_LINE + 1));
        for text in ["HTTP/1.1 400", "$-2\r\n", "$99999999999\r\n", ":x\r\n", "$1\r\nabc", &deep, &endless] {
            assert_eq!(Reply::read(text.as_bytes()), Err(Unread::Malformed), "{text:.30}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_arguments_read_back_whole_and_no_part_of_them_does(words in prop::collection::vec(prop::collection::vec(prop::sample::select(&b"\r\n$*1a\xff"[..]), 0..9), 0..5)) {
            let mut bytes = Vec::new();
            words.iter().fold(Command::new("X"), Command::arg).write(false, &mut bytes);
            let all = std::iter::once(b"X".to_vec()).chain(words).map(Reply::Bytes).collect();
            prop_assert_eq!(Reply::read(&bytes), Ok((Reply::List(all), &[][..])));
            prop_assert!((0..bytes.len()).all(|end| Reply::read(&bytes[..end]) == Err(Unread::Partial)));
        }
    }
}
