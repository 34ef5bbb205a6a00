//! Commands and replies, in the few shapes that history needs. The `redis` crate writes and parses them.

use redis::{Arg, Cmd, Value};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::server::RedisError;

/// No reply that we ask for comes near this.
pub(super) const MAX_REPLY: u64 = 32 << 20;
pub(super) const SLOTS: u16 = 16_384;

pub(crate) struct Script {
    source: &'static str,
    hashed: redis::Script,
}

pub(crate) struct Command {
    words: Cmd,
    script: Option<&'static Script>,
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

impl Script {
    pub(crate) fn new(source: &'static str) -> Self {
        Self {
            source,
            hashed: redis::Script::new(source),
        }
    }
}

impl Command {
    pub(crate) fn new(name: &'static str) -> Self {
        Self {
            words: redis::cmd(name),
            script: None,
            slot: 0,
            may_repeat: true,
        }
    }

    /// A script that works on one key, with room for `size` bytes of arguments.
    pub(crate) fn script(script: &'static Script, key: &[u8], size: usize) -> Self {
        let empty = Self {
            words: Cmd::with_capacity(10, size + 192),
            script: Some(script),
            slot: 0,
            may_repeat: true,
        };
        empty
            .arg("EVALSHA")
            .arg(script.hashed.get_hash())
            .arg("1")
            .key(key)
    }

    /// The key must have no braces, which would make only a part of it count for its slot.
    pub(crate) fn key(self, key: &[u8]) -> Self {
        Self {
            slot: slot(key),
            ..self
        }
        .arg(key)
    }

    pub(crate) fn arg(mut self, argument: impl AsRef<[u8]>) -> Self {
        self.words.arg(argument.as_ref());
        self
    }

    pub(crate) fn number(self, number: impl itoa::Integer) -> Self {
        self.arg(itoa::Buffer::new().format(number))
    }

    pub(crate) fn at_most_once(self) -> Self {
        Self {
            may_repeat: false,
            ..self
        }
    }

    /// `with_source` is for a server that does not know the script.
    pub(super) fn write(&self, with_source: bool, out: &mut Vec<u8>) {
        let script = match self.script {
            Some(script) if with_source => script,
            _ => return self.words.write_packed_command(out),
        };
        let rest = self.words.args_iter().skip(2);
        let rest = rest.filter_map(|word| {
            if let Arg::Simple(bytes) = word {
                Some(bytes)
            } else {
                None
            }
        });
        rest.fold(Self::new("EVAL").arg(script.source), Self::arg)
            .write(false, out);
    }
}

pub(super) fn slot(key: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key) % SLOTS
}

/// Gives `each` the replies as they come, of about `most` bytes at most, until it has a result.
pub(super) async fn read<T>(
    stream: impl AsyncRead + Unpin,
    most: u64,
    mut each: impl FnMut(Reply) -> Option<Result<T, RedisError>>,
) -> Result<T, RedisError> {
    let mut stream = stream.take(most);
    let mut decoder = Default::default();
    loop {
        let reply = match redis::parse_redis_value_async(&mut decoder, &mut stream).await {
            Ok(value) => Reply::of(value).ok_or(RedisError::Garbled)?,
            Err(error) if error.is_io_error() && stream.limit() > 0 => {
                return Err(RedisError::Lost(error.to_string()));
            }
            Err(_) => return Err(RedisError::Garbled),
        };
        if let Some(result) = each(reply) {
            return result;
        }
        stream.set_limit(most);
    }
}

impl Reply {
    /// Nothing for the types of RESP 3, which is never asked for.
    fn of(value: Value) -> Option<Self> {
        Some(match value {
            Value::Nil => Self::Nil,
            Value::Int(number) => Self::Number(number),
            Value::Okay => Self::Bytes(b"OK".to_vec()),
            Value::SimpleString(text) => Self::Bytes(text.into_bytes()),
            Value::BulkString(bytes) => Self::Bytes(bytes),
            Value::Array(items) => {
                Self::List(items.into_iter().map(Self::of).collect::<Option<_>>()?)
            }
            Value::ServerError(error) => {
                Self::Error([error.code(), error.details().unwrap_or_default()].join(" "))
            }
            _ => return None,
        })
    }

    /// Nothing, unless it is a list.
    pub(crate) fn items(&self) -> &[Self] {
        if let Self::List(items) = self {
            items
        } else {
            &[]
        }
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Self::Bytes(bytes) = self {
            str::from_utf8(bytes).ok()
        } else {
            None
        }
    }

    /// In a list of names and values, the text under `name`.
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.items()
            .as_chunks()
            .0
            .iter()
            .find(|[own, _]| own.text() == Some(name))?
            .last()?
            .text()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn first(stream: impl AsyncRead + Unpin) -> Result<Reply, RedisError> {
        read(stream, MAX_REPLY, |reply| Some(Ok(reply)))
            .now_or_never()
            .unwrap()
    }

    #[test]
    fn slots_follow_the_standard_checksum() {
        assert_eq!(slot(b"123456789"), 0x31C3);
    }

    #[test]
    fn what_is_no_reply_differs_from_one_that_breaks_off() {
        for text in ["HTTP/1.1 400", ":x\r\n", "$1\r\nabc", "#t\r\n"] {
            assert!(
                matches!(first(text.as_bytes()), Err(RedisError::Garbled)),
                "{text}"
            );
        }
        assert!(matches!(first(&b"$5\r\nab"[..]), Err(RedisError::Lost(_))));
        let endless = [b"$99999999999\r\n".to_vec(), vec![0; MAX_REPLY as usize]].concat();
        assert!(matches!(first(&*endless), Err(RedisError::Garbled)));
    }

    #[test]
    fn a_script_goes_by_its_hash_or_with_its_source() {
        let script = Box::leak(Box::new(Script::new("return 1")));
        let command = Command::script(script, b"key", 0).arg(b"\r\n\xff");
        let hash = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
        for (with_source, start) in [(false, ["EVALSHA", hash]), (true, ["EVAL", "return 1"])] {
            let mut bytes = Vec::new();
            command.write(with_source, &mut bytes);
            let words =
                start
                    .map(str::as_bytes)
                    .into_iter()
                    .chain([&b"1"[..], b"key", b"\r\n\xff"]);
            assert_eq!(
                first(&*bytes).unwrap(),
                Reply::List(words.map(|word| Reply::Bytes(word.to_vec())).collect())
            );
        }
    }
}
