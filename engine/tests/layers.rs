//! The shape of the code: imports between layers run downward, and no type is spread thin.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ENGINE: &str = env!("CARGO_MANIFEST_DIR");

/// Every Rust file under `dir`, with its code but not its comments.
fn sources(dir: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_string_lossy();
        if path.is_dir() && name != "target" && !name.starts_with('.') {
            found.extend(sources(&path));
        } else if name.ends_with(".rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            found.push((path.clone(), Vec::from_iter(code).join("\n")));
        }
    }
    found
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The paths in a module `depth` levels below the crate's root that reach beyond `allowed`.
fn forbidden_paths<'c>(code: &'c str, depth: usize, allowed: &[&str]) -> Vec<&'c str> {
    let roots = ["crate::".to_owned(), "super::".repeat(depth)];
    let rests = roots.iter().flat_map(|root| code.match_indices(root));
    // A list such as `crate::{a, b}` has no first word, and so is refused.
    let rests = rests.map(|(at, root)| &code[at + root.len()..]);
    rests.filter(|rest| !allowed.contains(&first_word(rest))).map(first_word).collect()
}

#[test]
fn a_layer_imports_only_lower_ones() {
    let root = Path::new(ENGINE).join("src");
    let lib = fs::read_to_string(root.join("lib.rs")).unwrap();
    let layers = lib.lines().filter_map(|line| line.strip_prefix("pub mod ")).map(first_word);
    let layers = Vec::from_iter(layers);
    let expected = [
        "error",
        "sys",
        "cluster",
        "slots",
        "loads",
        "storage",
        "pools",
        "pages",
        "relations",
        "loaders",
        "cache",
        "session",
        "lending",
    ];
    assert_eq!(layers, expected);
    for (path, code) in sources(&root).iter().filter(|(path, _)| *path != root.join("lib.rs")) {
        let module = path.strip_prefix(&root).unwrap().with_extension("");
        let height = layers.iter().position(|layer| module.starts_with(layer)).unwrap();
        let depth = module.components().count() - usize::from(module.ends_with("mod"));
        assert_eq!(forbidden_paths(code, depth, &layers[..=height]), [""; 0], "in {path:?}");
    }
}

#[test]
fn every_way_to_name_a_higher_layer_is_seen() {
    let forbidden = |code| forbidden_paths(code, 2, &["sys", "slots"]);
    assert_eq!(forbidden("use crate::sys::futex; use super::wait::Wait;"), [""; 0]);
    assert_eq!(forbidden("use crate::pages::Pages;"), ["pages"]);
    assert_eq!(forbidden("let name = super::super::pools::DEFAULT_NAME;"), ["pools"]);
    assert_eq!(forbidden("use crate::{sys, pages};"), [""]);
}

/// The type that an `impl` line gives methods to.
fn implemented_type(line: &str) -> Option<&str> {
    let rest = line.strip_prefix("impl")?;
    let rest = rest
        .rsplit_once(" for ")
        .or_else(|| rest.split_once(if rest.starts_with('<') { "> " } else { " " }))?
        .1;
    Some(first_word(rest))
}

#[test]
fn no_type_has_methods_in_more_than_three_files() {
    let mut files = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, code) in sources(Path::new(ENGINE).parent().unwrap()) {
        let package = path.ancestors().find(|dir| dir.join("Cargo.toml").exists()).unwrap();
        for name in code.lines().filter_map(implemented_type) {
            files.entry((package.to_owned(), name.to_owned())).or_default().insert(path.clone());
        }
    }
    assert_eq!(files[&(ENGINE.into(), "OwnedSlot".to_owned())].len(), 3);
    files.retain(|_, files| files.len() > 3);
    assert!(files.is_empty(), "{files:#?}");
}
