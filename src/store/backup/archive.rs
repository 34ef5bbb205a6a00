//! The backup file.
//!
//! ```text
//! "stepgate-backup\n"  format: u16  frame(header, as JSON)  SHA-256 of the header  frame(sealed part)…
//! frame = length: u32, the length's complement: u32, bytes           (numbers are big-endian)
//! ```
//!
//! Each part is sealed under a key of this backup alone, with its number and the header's hash as
//! context, and the last says that it is the last. So no part can be changed, moved or left out.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use crate::domain::audit::Link;
use crate::domain::token::vault::{Sealer, Secret, Vault};
use crate::store::StoreError;
use crate::store::ledger::backup::tables::Rows;
use crate::store::ledger::backup::{SCHEMA, root};
use crate::util::clock::{Time, rfc3339};
use crate::util::crypto;

const MAGIC: &[u8; 16] = b"stepgate-backup\n";
const FORMAT: u16 = 1;
const MAX_HEADER: u32 = 1 << 16;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ArchiveError {
    #[error("this is not a Stepgate backup")]
    Foreign,
    #[error("the backup has {0} {1}, and this release knows versions up to {2}; upgrade Stepgate")]
    Newer(&'static str, usize, usize),
    #[error("the backup is cut short after byte {0}")]
    Truncated(u64),
    #[error("the backup is damaged between bytes {0} and {1}")]
    Damaged(u64, u64),
    #[error(
        "the master key does not open this backup; set STEPGATE_BACKUP_MASTER_KEY to the key of {0}"
    )]
    WrongKey(Time),
    #[error("cannot read the backup: {0}")]
    Read(io::Error),
    #[error("cannot write the backup: {0}")]
    Write(io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    #[serde(with = "rfc3339")]
    pub(crate) created: Time,
    release: String,
    pub(crate) schema: usize,
    /// The head of the audit trail. A restore uses it to tell whether a ledger continues this
    /// backup.
    pub(crate) audit: Link,
    /// The root key, sealed under the master key.
    root: String,
}

/// The variants' order is part of the format. All rows come first, up to `EndOfLedger`.
#[derive(Serialize, Deserialize)]
pub(super) enum Part {
    Rows(Rows),
    EndOfLedger,
    Profiles(Vec<HistoryRow>),
    Decisions(Lines),
    End,
}

/// A row of the history, which may be the population: its key, the day of its last change, its record.
pub(super) type HistoryRow = ([u8; 16], i64, Vec<u8>);

/// Whole lines of the decision log, with their file name for a state folder and their batch id for
/// PostgreSQL.
#[derive(Serialize, Deserialize)]
pub(super) struct Lines {
    pub(super) file: String,
    pub(super) modified: Time,
    pub(super) batch: String,
    pub(super) text: Vec<u8>,
}

impl Header {
    pub(super) fn new(
        schema: usize,
        audit: Link,
        master: &Sealer,
        root: &Secret,
    ) -> Result<Self, StoreError> {
        let root = crypto::base64url(root::wrap(master, root)?);
        Ok(Self {
            created: Time::now(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            schema,
            audit,
            root,
        })
    }
}

/// Seals or opens the parts of one backup, in order.
struct PartCipher {
    sealer: Sealer,
    header: [u8; 32],
    parts: u64,
}

impl PartCipher {
    /// The sealed root key in the header has a random nonce, so no two backups share a key.
    fn new(root: &Secret, header: [u8; 32]) -> Result<Self, StoreError> {
        let vault = Vault::new(root)?;
        let key = [b"1", b"2"]
            .map(|half| vault.tag("backup key", &[&header, half]))
            .concat();
        Ok(Self {
            sealer: Sealer::new(&crypto::first(&key))?,
            header,
            parts: 0,
        })
    }

    fn next_context(&mut self) -> Vec<u8> {
        self.parts += 1;
        [&self.header[..], &self.parts.to_be_bytes()].concat()
    }
}

pub(super) struct Writer<W> {
    to: W,
    cipher: PartCipher,
}

impl<W: Write> Writer<W> {
    pub(super) fn begin(mut to: W, header: &Header, root: &Secret) -> Result<Self, ArchiveError> {
        let header = serde_json::to_vec(header).map_err(StoreError::from)?;
        let hash = crypto::sha256(&header);
        let preamble = [&MAGIC[..], &FORMAT.to_be_bytes()].concat();
        to.write_all(&preamble).map_err(ArchiveError::Write)?;
        frame(&mut to, &header).map_err(ArchiveError::Write)?;
        to.write_all(&hash).map_err(ArchiveError::Write)?;
        Ok(Self {
            to,
            cipher: PartCipher::new(root, hash)?,
        })
    }

    pub(super) fn add(&mut self, part: &Part) -> Result<(), ArchiveError> {
        let plain = postcard::to_stdvec(part)
            .map_err(|error| ArchiveError::Write(io::Error::other(error)))?;
        let context = self.cipher.next_context();
        let sealed = self
            .cipher
            .sealer
            .seal(&context, &plain)
            .map_err(StoreError::from)?;
        frame(&mut self.to, &sealed).map_err(ArchiveError::Write)
    }

    pub(super) fn finish(mut self) -> Result<(), ArchiveError> {
        self.add(&Part::End)?;
        self.to.flush().map_err(ArchiveError::Write)
    }
}

fn frame(to: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    let length = u32::try_from(bytes.len()).map_err(io::Error::other)?;
    to.write_all(&[length.to_be_bytes(), (!length).to_be_bytes()].concat())?;
    to.write_all(bytes)
}

pub(super) struct Reader<R> {
    from: CountingReader<R>,
    cipher: PartCipher,
    pub(super) header: Header,
    pub(super) root: Secret,
}

impl<R: Read> Reader<R> {
    pub(super) fn open(from: R, master: &Sealer) -> Result<Self, ArchiveError> {
        let mut from = CountingReader { from, at: 0 };
        let magic = from.up_to(MAGIC.len() as u32)?;
        if !MAGIC.starts_with(&magic) {
            return Err(ArchiveError::Foreign);
        }
        match u16::from_be_bytes(from.array()?) {
            FORMAT => {}
            0 => return Err(ArchiveError::Foreign),
            format => return Err(ArchiveError::Newer("format", format.into(), FORMAT.into())),
        }
        let text = from.frame(MAX_HEADER)?;
        let hash = from.array()?;
        if crypto::sha256(&text) != hash {
            return Err(ArchiveError::Damaged(0, from.at));
        }
        let header: Header =
            serde_json::from_slice(&text).map_err(|_| ArchiveError::Damaged(0, from.at))?;
        if header.schema > SCHEMA {
            return Err(ArchiveError::Newer("ledger schema", header.schema, SCHEMA));
        }
        let root = match root::open(
            master,
            crypto::from_base64url(&header.root).unwrap_or_default(),
        ) {
            Err(StoreError::WrongKey) => return Err(ArchiveError::WrongKey(header.created)),
            root => root?,
        };
        Ok(Self {
            from,
            cipher: PartCipher::new(&root, hash)?,
            header,
            root,
        })
    }

    pub(super) fn part(&mut self) -> Result<Part, ArchiveError> {
        let start = self.from.at;
        let context = self.cipher.next_context();
        let sealed = self.from.frame(u32::MAX)?;
        let plain = self.cipher.sealer.open(&context, sealed).ok();
        match plain.and_then(|plain| postcard::from_bytes(&plain).ok()) {
            Some(Part::End) if self.from.up_to(1)?.is_empty() => Ok(Part::End),
            Some(Part::End) | None => Err(ArchiveError::Damaged(start, self.from.at)),
            Some(part) => Ok(part),
        }
    }
}

struct CountingReader<R> {
    from: R,
    at: u64,
}

impl<R: Read> CountingReader<R> {
    /// Allocates for the bytes that are really there, since a damaged length could be huge.
    fn up_to(&mut self, length: u32) -> Result<Vec<u8>, ArchiveError> {
        let mut bytes = Vec::new();
        self.at += self
            .from
            .by_ref()
            .take(length.into())
            .read_to_end(&mut bytes)
            .map_err(ArchiveError::Read)? as u64;
        Ok(bytes)
    }

    fn exactly(&mut self, length: u32) -> Result<Vec<u8>, ArchiveError> {
        let bytes = self.up_to(length)?;
        if bytes.len() != length as usize {
            return Err(ArchiveError::Truncated(self.at));
        }
        Ok(bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], ArchiveError> {
        self.exactly(N as u32).map(|bytes| crypto::first(&bytes))
    }

    fn frame(&mut self, most: u32) -> Result<Vec<u8>, ArchiveError> {
        let start = self.at;
        let length = u32::from_be_bytes(self.array()?);
        let complement = u32::from_be_bytes(self.array()?);
        if length != !complement || length > most {
            return Err(ArchiveError::Damaged(start, self.at));
        }
        self.exactly(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn master() -> Sealer {
        Sealer::new(&[1; 32]).unwrap()
    }

    fn backup(schema: usize) -> Vec<u8> {
        let (mut bytes, header) = (
            Vec::new(),
            Header::new(schema, Link::default(), &master(), &[2; 32]).unwrap(),
        );
        let mut writer = Writer::begin(&mut bytes, &header, &[2; 32]).unwrap();
        [3, 4].into_iter().for_each(|count| {
            writer
                .add(&Part::Profiles(vec![([0; 16], count, vec![])]))
                .unwrap()
        });
        writer.finish().unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Vec<i64>, ArchiveError> {
        let (mut reader, mut all) = (Reader::open(bytes, &master())?, Vec::new());
        while let Part::Profiles(rows) = reader.part()? {
            all.extend(rows.iter().map(|row| row.1));
        }
        Ok(all)
    }

    #[test]
    fn every_cut_and_every_changed_byte_is_noticed_and_never_blamed_on_the_key() {
        let whole = backup(SCHEMA);
        assert_eq!(read(&whole).unwrap(), [3, 4]);
        for index in 0..whole.len() {
            assert!(
                matches!(read(&whole[..index]), Err(ArchiveError::Truncated(at)) if at == index as u64),
                "{index}"
            );
            let mut changed = whole.clone();
            changed[index] ^= 0x10;
            match read(&changed) {
                Err(ArchiveError::Foreign | ArchiveError::Newer(..)) if index < MAGIC.len() + 2 => {
                }
                Err(ArchiveError::Damaged(from, to)) => {
                    assert!((from..to).contains(&(index as u64)))
                }
                other => panic!("byte {index}: {other:?}"),
            }
        }
        assert!(matches!(
            read(&[&whole[..], b"\n"].concat()),
            Err(ArchiveError::Damaged(..))
        ));
    }

    #[test]
    fn parts_cannot_be_swapped_left_out_or_taken_from_another_backup() {
        // A frame's head, the sealing, and the part itself.
        let (part, end) = (8 + 29 + 20, 8 + 29 + 1);
        let (whole, other) = (backup(SCHEMA), backup(SCHEMA));
        let (head, rest) = whole.split_at(whole.len() - 2 * part - end);
        let (first, second, last) = (&rest[..part], &rest[part..2 * part], &rest[2 * part..]);
        assert!(read(&[head, first, second, last].concat()).is_ok());
        for pieces in [
            &[head, second, first, last][..],
            &[head, first, last],
            &[head, &other[head.len()..]],
        ] {
            assert!(matches!(
                read(&pieces.concat()),
                Err(ArchiveError::Damaged(..))
            ));
        }
    }

    #[test]
    fn a_newer_schema_is_refused() {
        assert!(matches!(
            read(&backup(SCHEMA + 1)),
            Err(ArchiveError::Newer("ledger schema", ..))
        ));
    }
}
