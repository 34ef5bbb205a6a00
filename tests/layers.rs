//! The top-level modules import one another in one direction only.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// From the top down. A module may use those in later layers, and none in its own or an earlier one.
const LAYERS: [&[&str]; 11] = [
    &["cli", "fuzz"],
    &["server"],
    &["gate", "admin"],
    &["service"],
    &["store", "providers"],
    &["domain"],
    &["policy", "table"],
    &["proxy"],
    &["inspect"],
    &["util"],
    // Items of the crate's root.
    &["seeded"],
];
/// Nothing below `gate` and `admin` touches a socket.
const USERS_OF_PROXY: [&str; 4] = ["cli", "server", "gate", "admin"];

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

fn may_use(user: &str, used: &str) -> bool {
    let is_lower = matches!((layer(user), layer(used)), (Some(user), Some(used)) if user < used);
    user == used || (is_lower && (used != "proxy" || USERS_OF_PROXY.contains(&user)))
}

/// The top-level modules that a file names, where `depth` is that of its own module.
fn used_modules(source: &str, depth: usize) -> Vec<String> {
    let code: Vec<_> = source
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect();
    let code = code.join("\n");
    let root = format!(r"(?:\bcrate::|(?:\bsuper::){{{depth},}})");
    let path = Regex::new(&format!(r"{root}(\w+|\{{[^;]*)")).unwrap();
    let nested = Regex::new(r"::\{[^{}]*\}|::\w+").unwrap();
    let mut names = Vec::new();
    for found in path.captures_iter(&code) {
        let heads = nested.replace_all(&found[1], "");
        let heads = heads.split(|c: char| !c.is_alphanumeric() && c != '_');
        names.extend(
            heads
                .filter(|name| layer(name).is_some())
                .map(str::to_owned),
        );
    }
    names
}

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(source_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// Each file below `src`, with its top-level module and its module's depth.
fn modules() -> Vec<(PathBuf, String, usize)> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut modules = Vec::new();
    for file in source_files(&src) {
        let path = file.strip_prefix(&src).unwrap().with_extension("");
        let top = path.iter().next().unwrap().to_string_lossy().into_owned();
        if top != "lib" && top != "main" {
            modules.push((file, top, path.iter().count()));
        }
    }
    modules
}

#[test]
fn imports_run_one_way() {
    let mut wrong = Vec::new();
    for (file, module, depth) in modules() {
        assert!(
            layer(&module).is_some(),
            "`{module}` needs a place in LAYERS"
        );
        // A unit test's own file may take its data from anywhere.
        if file.ends_with("tests.rs") {
            continue;
        }
        for used in used_modules(&fs::read_to_string(&file).unwrap(), depth) {
            if !may_use(&module, &used) {
                wrong.push(format!("{} uses `{used}`", file.display()));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_spelling_of_an_import_is_seen() {
    let source = "use crate::{gate, store::{Ledger, Tx}};\n// crate::cli\nfn f() { super::super::server::start() }";
    assert_eq!(used_modules(source, 2), ["gate", "store", "server"]);
    assert!(
        !may_use("store", "service")
            && !may_use("store", "providers")
            && !may_use("service", "proxy")
    );
}

#[test]
fn the_architecture_page_names_every_module() {
    let page = include_str!("../docs/architecture.md");
    for (_, module, _) in modules() {
        assert!(page.contains(&format!("| `{module}` |")), "{module}");
    }
}
