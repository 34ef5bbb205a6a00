//! A mail server on loopback that delivers nothing, and keeps the latest messages in memory.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;

use crate::util::clock::MINUTE;
use crate::util::crypto::from_any_base64;

const MAX_MESSAGES: usize = 200;
const MAX_CONNECTIONS: usize = 16;
const MAX_CONNECTION_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub(super) struct Inbox {
    pub(super) address: SocketAddr,
    messages: Arc<Mutex<VecDeque<Mail>>>,
}

#[derive(Clone, Serialize)]
pub(super) struct Mail {
    to: String,
    subject: String,
    text: String,
}

impl Inbox {
    pub(super) async fn open() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let inbox = Self {
            address: listener.local_addr()?,
            messages: Arc::default(),
        };
        spawn_local(inbox.clone().accept(listener));
        Ok(inbox)
    }

    /// The latest few, newest first.
    pub(super) fn mail_for(&self, address: &str) -> Vec<Mail> {
        self.messages
            .lock()
            .iter()
            .filter(|mail| mail.to == address)
            .take(5)
            .cloned()
            .collect()
    }

    async fn accept(self, listener: TcpListener) {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let session = tokio::time::timeout(MINUTE, self.clone().serve_smtp(stream));
            spawn_local(async move { drop((session.await, slot)) });
        }
    }

    async fn serve_smtp(self, mut stream: TcpStream) -> io::Result<()> {
        let (reader, mut writer) = stream.split();
        let mut lines = BufReader::new(reader.take(MAX_CONNECTION_BYTES)).lines();
        let mut to = String::new();
        writer.write_all(b"220 localhost\r\n").await?;
        while let Some(line) = lines.next_line().await? {
            match line
                .get(..4)
                .unwrap_or_default()
                .to_ascii_uppercase()
                .as_str()
            {
                "QUIT" => return writer.write_all(b"221 Bye\r\n").await,
                "RCPT" => to = line.split(['<', '>']).nth(1).unwrap_or_default().to_owned(),
                "DATA" => {
                    writer.write_all(b"354 Go ahead\r\n").await?;
                    let mut message = String::new();
                    while let Some(line) = lines.next_line().await?.filter(|line| line != ".") {
                        message.extend([line.strip_prefix('.').unwrap_or(&line), "\n"]);
                    }
                    let mut messages = self.messages.lock();
                    messages.push_front(Mail::parse(&to, &message));
                    messages.truncate(MAX_MESSAGES);
                }
                _ => {}
            }
            writer.write_all(b"250 OK\r\n").await?;
        }
        Ok(())
    }
}

impl Mail {
    /// Parses what the gateway sends: one part of UTF-8 text.
    fn parse(to: &str, message: &str) -> Self {
        let (head, body) = message.split_once("\n\n").unwrap_or((message, ""));
        let head = head.replace("\n ", " ");
        let header = |name| {
            head.lines()
                .find_map(|line| line.strip_prefix(name))
                .unwrap_or_default()
        };
        let text = match header("Content-Transfer-Encoding: ") {
            "base64" => from_base64(&body.replace('\n', "")),
            "quoted-printable" => {
                let escaped = body
                    .replace("=\n", "")
                    .replace('%', "%25")
                    .replace('=', "%");
                percent_encoding::percent_decode_str(&escaped)
                    .decode_utf8_lossy()
                    .into_owned()
            }
            _ => body.to_owned(),
        };
        Self {
            to: to.to_owned(),
            subject: from_encoded_words(header("Subject: ")),
            text,
        }
    }
}

/// RFC 2047, by which the space between two encoded words is no part of the text.
fn from_encoded_words(header: &str) -> String {
    let header = header.replace("?= =?", "?==?");
    let mut pieces = header.split("=?utf-8?b?");
    let plain = pieces.next().unwrap_or_default().to_owned();
    pieces
        .filter_map(|piece| piece.split_once("?="))
        .fold(plain, |text, (word, rest)| text + &from_base64(word) + rest)
}

fn from_base64(text: &str) -> String {
    String::from_utf8_lossy(&from_any_base64(text).unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_reads_as_it_was_written_in_every_encoding() {
        for text in [
            "Plain = 100%".to_owned(),
            "Send £25 = 100% of what is left. ".repeat(4) + "End",
            "支払い".repeat(30),
        ] {
            let address = || "alex@example.com".parse().unwrap();
            let message = lettre::Message::builder()
                .from(address())
                .to(address())
                .subject(&text)
                .body(text.clone());
            let sent = String::from_utf8(message.unwrap().formatted())
                .unwrap()
                .replace("\r\n", "\n");
            let mail = Mail::parse("alex@example.com", &sent);
            assert_eq!((&mail.subject, &mail.text), (&text, &text));
        }
    }
}
