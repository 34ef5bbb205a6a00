//! Errors in a file, and how they are shown.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use crate::util::text::printable;

const MAX_SHOWN: usize = 200;

#[derive(Clone, Debug)]
pub(crate) struct Diagnostic {
    /// Byte offsets in the file's text.
    pub(crate) span: Range<usize>,
    pub(crate) message: String,
    pub(crate) help: String,
}

impl Diagnostic {
    pub(crate) fn new(
        span: Range<usize>,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Self {
        Self {
            span,
            message: message.into(),
            help: help.into(),
        }
    }
}

/// All that is wrong with one file. `Display` gives one line for each error and quotes no source,
/// which may hold a secret; [`Report::render`] is for the terminal.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    path: PathBuf,
    text: String,
    diagnostics: Vec<Diagnostic>,
}

impl Report {
    pub(crate) fn new(path: &Path, text: &str, mut diagnostics: Vec<Diagnostic>) -> Self {
        diagnostics.sort_by_key(|diagnostic| diagnostic.span.start);
        diagnostics.dedup_by(|a, b| a.span == b.span && a.message == b.message);
        diagnostics.truncate(MAX_SHOWN);
        for diagnostic in &mut diagnostics {
            let start = text.floor_char_boundary(diagnostic.span.start);
            diagnostic.span = start..text.ceil_char_boundary(diagnostic.span.end).max(start);
            diagnostic.message = printable(&diagnostic.message, 400);
            diagnostic.help = printable(&diagnostic.help, 800);
        }
        Self {
            path: path.to_owned(),
            text: text.to_owned(),
            diagnostics,
        }
    }

    /// An error that belongs to the file as a whole.
    pub(crate) fn whole(path: &Path, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::new(path, "", vec![Diagnostic::new(0..0, message, help)])
    }

    pub(crate) fn count(&self) -> usize {
        self.diagnostics.len()
    }

    fn location(&self, diagnostic: &Diagnostic) -> String {
        let before = self.text.get(..diagnostic.span.start).unwrap_or_default();
        let column = before
            .rsplit('\n')
            .next()
            .unwrap_or_default()
            .chars()
            .count()
            + 1;
        format!(
            "{}:{}:{column}",
            self.path.display(),
            before.matches('\n').count() + 1
        )
    }

    pub(crate) fn render(&self, colour: bool) -> String {
        let renderer = if colour {
            Renderer::styled()
        } else {
            Renderer::plain()
        };
        let path = self.path.display().to_string();
        let render = |diagnostic: &Diagnostic| {
            let title = Level::ERROR.primary_title(&diagnostic.message);
            let help = Level::HELP.message(&diagnostic.help);
            let group = match self.text.trim().is_empty() {
                true => title.element(
                    annotate_snippets::Origin::path(&path)
                        .line(1)
                        .char_column(1),
                ),
                false => {
                    let mark = AnnotationKind::Primary.span(diagnostic.span.clone());
                    title.element(Snippet::source(&self.text).path(&path).annotation(mark))
                }
            };
            // The renderer makes ASCII's controls visible, but not those that follow it.
            renderer
                .render(&[group.element(help)])
                .replace(|c: char| c.is_control() && !c.is_ascii(), "\u{fffd}")
                + "\n\n"
        };
        self.diagnostics.iter().map(render).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |it: &Diagnostic| format!("{}: {} ({})", self.location(it), it.message, it.help);
        f.write_str(
            &self
                .diagnostics
                .iter()
                .map(line)
                .collect::<Vec<_>>()
                .join("\n"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_character_in_a_file_reaches_the_terminal() {
        let report = Report::new(
            Path::new("a.yaml"),
            "a\u{1b}[2J\u{9b}2J\u{9d}",
            vec![Diagnostic::new(0..1, "m", "h")],
        );
        assert!(
            report
                .render(false)
                .chars()
                .all(|c| c == '\n' || !c.is_control())
        );
    }
}
