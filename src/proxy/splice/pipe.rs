//! The pipe through which Linux moves bytes between two sockets. Other systems get none.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use self::system::{open, splice};
use crate::util::limits::files::{Files, Purpose};

const SIZE: usize = 512 << 10;
/// On each worker. Further responses are copied.
const MAX_PIPES: usize = 64;

thread_local!(static PIPES: Cell<usize> = const { Cell::new(0) });

pub(super) struct Pipe {
    read_end: OwnedFd,
    write_end: OwnedFd,
    _files: Files,
}

impl Pipe {
    pub(super) fn new() -> Option<Self> {
        let files = Files::take(2, Purpose::Pipe)?;
        if PIPES.get() >= MAX_PIPES {
            return None;
        }
        let (read_end, write_end) = open().ok()?;
        PIPES.set(PIPES.get() + 1);
        Some(Self {
            read_end,
            write_end,
            _files: files,
        })
    }

    pub(super) fn fill(&self, from: impl AsFd, most: u64) -> io::Result<usize> {
        splice(from, &self.write_end, most.min(SIZE as u64) as usize)
    }

    pub(super) fn drain(&self, to: impl AsFd, most: usize) -> io::Result<usize> {
        splice(&self.read_end, to, most)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        PIPES.set(PIPES.get() - 1);
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::pipe::{self, PipeFlags, SpliceFlags};

    use super::{AsFd, OwnedFd, SIZE, io};

    pub(super) fn open() -> io::Result<(OwnedFd, OwnedFd)> {
        let ends = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        pipe::fcntl_setpipe_size(&ends.0, SIZE)?;
        Ok(ends)
    }

    /// Moves at least one byte.
    pub(super) fn splice(from: impl AsFd, to: impl AsFd, most: usize) -> io::Result<usize> {
        match pipe::splice(
            from,
            None,
            to,
            None,
            most,
            SpliceFlags::MOVE | SpliceFlags::NONBLOCK,
        )? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            count => Ok(count),
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::{AsFd, OwnedFd, io};

    pub(super) fn open() -> io::Result<(OwnedFd, OwnedFd)> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) fn splice(_: impl AsFd, _: impl AsFd, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
