//! Keeps the code in layers: no files import each other in a circle, and no crate links what it
//! must do without.
//!
//! These tests only read sources and manifests. They are a crate of their own so that they need not
//! wait for the rest to be built.

mod graph;
mod modules;
mod names;
mod workspace;

use std::fs;
use std::path::Path;

use crate::modules::Modules;
use crate::workspace::Workspace;

/// Each circle among the files of one crate, as a line for each import in it. `crate_root` and the
/// files that are named are relative to `folder`.
fn circles_in(folder: &Path, crate_root: &Path) -> Vec<String> {
    Modules::read(folder, crate_root).import_graph().circles()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let workspace = Workspace::load();
    let circles = Vec::from_iter(
        workspace.crate_roots().flat_map(|root| circles_in(workspace.folder(), root)),
    );
    assert!(
        circles.is_empty(),
        "These files import each other in a circle. Move what they share into a file below them, \
         or pass a narrower parameter.\n\n{}",
        circles.join("\n\n")
    );
}

#[test]
fn the_operator_links_neither_the_node_nor_slatedb() {
    check_links_none(&["atoll-operator"], &["atoll-node", "slatedb"]);
}

#[test]
fn the_crates_without_io_link_no_runtime_transport_or_database() {
    check_links_none(
        &["atoll-cache", "atoll-core", "atoll-engine", "atoll-placement", "atoll-resp"],
        &["slatedb", "tokio", "tonic"],
    );
}

#[test]
fn an_indirect_dependency_is_found() {
    assert!(Workspace::load().dependency_chain("atoll", "slatedb").is_some());
}

#[test]
fn a_circle_is_found_through_re_exports_inline_paths_and_macros() {
    check_circles(
        &[
            ("lib.rs", "mod a; mod b; mod c; mod outside; pub use a::A as Renamed;"),
            ("a.rs", "use crate::b::{self}; pub struct A(b::B);"),
            ("b/mod.rs", "mod inner; pub use self::inner::B;"),
            ("b/inner.rs", "pub struct B; fn f() { dbg!(super::super::c::g()); }"),
            ("c.rs", "pub fn g() -> crate::Renamed { todo!() }"),
            ("outside.rs", "use crate::Renamed;"),
        ],
        &["a.rs -> b/inner.rs: B\nb/inner.rs -> c.rs: g\nc.rs -> a.rs: A"],
    );
}

#[test]
fn a_parent_that_calls_its_child_must_not_be_imported_by_it() {
    check_circles(
        &[
            ("lib.rs", "mod child; struct Parent; fn f() { child::run() }"),
            ("child.rs", "use super::Parent; pub fn run() {}"),
        ],
        &["child.rs -> lib.rs: Parent\nlib.rs -> child.rs: run"],
    );
}

#[test]
fn a_function_is_told_from_a_module_of_its_name() {
    check_circles(
        &[
            ("lib.rs", "mod job; mod start; fn start() { job::run() }"),
            ("job.rs", "use log::log; pub fn run() { crate::start() }"),
            ("start.rs", ""),
        ],
        &["job.rs -> lib.rs: start\nlib.rs -> job.rs: run"],
    );
}

#[test]
fn re_exports_and_tests_close_no_circle() {
    check_circles(
        &[
            ("lib.rs", "mod high; mod low; pub use high::High; pub struct Shared;"),
            ("high.rs", "use crate::{Shared, low::Low}; pub struct High;"),
            ("low.rs", "pub struct Low; #[cfg(test)] mod tests { use crate::High; }"),
        ],
        &[],
    );
}

#[track_caller]
fn check_links_none(packages: &[&str], banned: &[&str]) {
    let workspace = Workspace::load();
    for package in packages {
        for dependency in banned {
            if let Some(chain) = workspace.dependency_chain(package, dependency) {
                panic!("{package} must not link {dependency}: {}", chain.join(" -> "));
            }
        }
    }
}

#[track_caller]
fn check_circles(files: &[(&str, &str)], expected: &[&str]) {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    for (name, source) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.with_file_name("")).expect("the folder is writable");
        fs::write(path, source).expect("the folder is writable");
    }
    assert_eq!(circles_in(folder.path(), Path::new("lib.rs")), expected);
}
