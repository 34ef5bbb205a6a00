//! The manual's links, anchors and source paths lead somewhere.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn every_relative_link_and_anchor_exists() {
    let link = Regex::new(r#"(?:\]\(|<img src=")([^)"\s]+)"#).unwrap();
    let mut broken = Vec::new();
    for page in pages() {
        let text = prose(&page);
        for found in link.captures_iter(&text) {
            let target = &found[1];
            if !target.contains("://") && !resolves(&page, target) {
                broken.push(format!("{}: {target}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_cited_source_path_exists() {
    let path = Regex::new(r"`((?:src|tests|benches|deploy)/[\w./-]*)`").unwrap();
    let mut missing = Vec::new();
    for page in pages() {
        let text = prose(&page);
        for found in path.captures_iter(&text) {
            if !Path::new(ROOT).join(&found[1]).exists() {
                missing.push(format!("{}: {}", page.display(), &found[1]));
            }
        }
    }
    assert!(missing.is_empty(), "{missing:#?}");
}

fn pages() -> Vec<PathBuf> {
    let mut pages = vec![Path::new(ROOT).join("README.md")];
    let mut folders = vec![Path::new(ROOT).join("docs")];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|ending| ending == "md") {
                pages.push(path);
            }
        }
    }
    pages
}

/// A page's text outside its code blocks.
fn prose(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

fn resolves(page: &Path, target: &str) -> bool {
    let (file, fragment) = target.split_once('#').unwrap_or((target, ""));
    let file = if file.is_empty() {
        page.to_path_buf()
    } else {
        page.with_file_name(file)
    };
    file.exists() && (fragment.is_empty() || has_anchor(&file, fragment))
}

fn has_anchor(page: &Path, fragment: &str) -> bool {
    prose(page)
        .lines()
        .filter(|line| line.starts_with('#'))
        .any(|heading| anchor(heading) == fragment)
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    heading
        .trim_start_matches('#')
        .trim()
        .to_lowercase()
        .replace(' ', "-")
        .chars()
        .filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_'))
        .collect()
}
