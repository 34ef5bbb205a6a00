//! Finding and reading policy files.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::limits;
use crate::util::{crypto, text};

pub(super) type Digest = [u8; 32];

/// The policies at `path`: the file itself, or those in the folder. Hidden files, editors'
/// temporary files and the `*.test.yaml` files of `stepgate test` are skipped.
pub(crate) fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut found = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let stem = name.strip_suffix(".yaml").or(name.strip_suffix(".yml"));
        let is_policy =
            stem.is_some_and(|stem| !stem.starts_with(['.', '#', '~']) && !stem.ends_with(".test"));
        if is_policy && !entry.path().is_dir() {
            found.push(entry.path());
        }
    }
    found.sort();
    Ok(found)
}

/// The text of a file in any encoding that Windows saves, or why there is none.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let max = limits::current().max_policy_bytes;
    let read =
        fs::File::open(path).and_then(|file| file.take(max as u64 + 1).read_to_end(&mut bytes));
    match read {
        Ok(count) if count > max => Err(format!(
            "it is larger than {max} bytes (--max-policy-bytes)"
        )),
        Ok(_) => match text::decode_file(&bytes).map_err(|error| error.to_string())? {
            text if text.trim().is_empty() => Err("the file is empty".to_owned()),
            text => Ok(text),
        },
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err("the file is missing".to_owned())
        }
        Err(error) => Err(error.to_string()),
    }
}

pub(super) fn digest(read: &Result<String, String>) -> Digest {
    let (Ok(text) | Err(text)) = read;
    crypto::hash_parts(&[&[u8::from(read.is_ok())], text.as_bytes()])
}
