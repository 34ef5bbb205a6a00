//! Just enough of a mail server to see what is sent. The browser tests use a real one.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::support::eventually;

#[derive(Clone, Default)]
pub(crate) struct Inbox {
    port: u16,
    mails: Arc<Mutex<Vec<String>>>,
    pub(crate) is_down: Arc<AtomicBool>,
}

impl Inbox {
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let inbox = Self {
            port: listener.local_addr().unwrap().port(),
            ..Self::default()
        };
        let server = inbox.clone();
        std::thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|socket| drop(server.talk(&socket)))
        });
        inbox
    }

    fn talk(&self, mut socket: &TcpStream) -> io::Result<()> {
        socket.write_all(if self.is_down.load(SeqCst) {
            b"421 closed\r\n"
        } else {
            b"220 ready\r\n"
        })?;
        let mut lines = BufReader::new(socket).lines().map_while(Result::ok);
        while let Some(command) = lines.next().filter(|command| command != "QUIT") {
            if command == "DATA" {
                socket.write_all(b"354 go on\r\n")?;
                let mail = lines
                    .by_ref()
                    .take_while(|line| line != ".")
                    .collect::<Vec<_>>()
                    .join("\n");
                self.mails
                    .lock()
                    .push(mail.replace("=\n", "").replace("=3D", "="));
            }
            socket.write_all(b"250 ok\r\n")?;
        }
        socket.write_all(b"221 bye\r\n")
    }

    pub(crate) fn url(&self) -> String {
        format!("smtp://127.0.0.1:{}", self.port)
    }

    pub(crate) fn count(&self) -> usize {
        self.mails.lock().len()
    }

    pub(crate) fn mails_to(&self, address: &str) -> Vec<String> {
        let header = format!("To: {address}");
        self.mails
            .lock()
            .iter()
            .filter(|mail| mail.lines().any(|line| line == header))
            .cloned()
            .collect()
    }

    /// The mail with this number, from 0, once it has come.
    pub(crate) fn mail(&self, number: usize) -> String {
        eventually("a mail", || self.mails.lock().get(number).cloned())
    }

    pub(crate) fn code(&self, number: usize) -> String {
        self.mail(number).split_once("Your code is ").unwrap().1[..6].to_owned()
    }
}
