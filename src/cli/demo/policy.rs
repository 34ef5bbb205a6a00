//! The demo's policy file, which is the user's to edit.

use std::path::Path;
use std::{fs, io};

use crate::util::text::decode_file;

pub(super) const APP: &str = "bank";
const TEMPLATE: &str = include_str!("bank.yaml");
/// Ends each line that holds a port, since ports change from run to run.
const MARKER: &str = "# set at each start";

pub(super) struct Addresses {
    pub(super) public_urls: Vec<String>,
    pub(super) bank: String,
    pub(super) provider: Option<String>,
}

/// Writes the policy. Of one that is there already, only the marked lines change.
pub(super) fn write(path: &Path, addresses: &Addresses) -> io::Result<()> {
    let text = match fs::read(path) {
        Ok(bytes) => decode_file(&bytes)
            .map_err(|it| io::Error::other(format!("line {} is not text", it.line)))?,
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) => TEMPLATE.to_owned(),
    };
    fs::write(
        path,
        text.lines()
            .map(|line| addresses.update(line) + "\n")
            .collect::<String>(),
    )
}

impl Addresses {
    fn update(&self, line: &str) -> String {
        let is_marked = line.trim_end().ends_with(MARKER);
        let key = match line.split_once(':') {
            Some((key, _)) if is_marked => key,
            _ => "",
        };
        let value = match key.trim() {
            "public_url" => serde_json::to_string(&self.public_urls).ok(),
            "upstream" => Some(self.bank.clone()),
            "face" => self.provider.clone(),
            _ => None,
        };
        value.map_or_else(
            || line.to_owned(),
            |value| format!("{key}: {value} {MARKER}"),
        )
    }
}
