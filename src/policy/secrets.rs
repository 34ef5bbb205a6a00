//! `${NAME}` and `${file:PATH}`.
//!
//! They are filled in after the YAML is parsed, so a value can never change the file's structure.

use std::path::{Path, PathBuf};

use super::diagnostic::Diagnostic;
use super::files::{self, Digest};

/// Fills in `text`, and adds each file that it names to `included`. `$${` is a literal `${`.
pub(super) fn fill(
    text: &str,
    folder: &Path,
    included: &mut Vec<(PathBuf, Digest)>,
) -> Result<String, Diagnostic> {
    let mut filled = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        let start = text.len() - after.len() - 2;
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            rest = after;
            continue;
        }
        let unclosed = || {
            Diagnostic::new(
                start..start + 2,
                "this `${` is never closed",
                "write `$${` for a literal `${`",
            )
        };
        let (name, after) = after.split_once('}').ok_or_else(unclosed)?;
        let span = start..text.len() - after.len();
        let value = match name.strip_prefix("file:") {
            Some(path) => {
                let path = folder.join(path);
                let read = files::read_text(&path);
                included.push((path.clone(), files::digest(&read)));
                let message = |cause| format!("cannot use {}: {cause}", path.display());
                let help = "a relative path starts at the policy's own folder";
                read.map_err(|cause| Diagnostic::new(span, message(cause), help))?
                    .trim_end()
                    .to_owned()
            }
            None => std::env::var(name)
                .ok()
                .filter(|value| !value.is_empty())
                .ok_or_else(|| {
                    let message =
                        format!("the environment variable `{name}` is not set, or is empty");
                    Diagnostic::new(
                        span,
                        message,
                        "set it for the process, or use `${file:PATH}`",
                    )
                })?,
        };
        filled.extend([before, &value]);
        rest = after;
    }
    Ok(filled + rest)
}
