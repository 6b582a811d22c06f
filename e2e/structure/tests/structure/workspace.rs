//! The workspace's crates and their dependencies, as `cargo metadata` gives them.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;

#[derive(Deserialize)]
pub(crate) struct Workspace {
    workspace_root: PathBuf,
    workspace_members: Vec<PackageId>,
    packages: Vec<Package>,
    resolve: Resolve,
}

#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct PackageId(String);

#[derive(Deserialize)]
struct Package {
    id: PackageId,
    name: String,
    targets: Vec<Target>,
}

#[derive(Deserialize)]
struct Target {
    kind: Vec<String>,
    src_path: PathBuf,
}

#[derive(Deserialize)]
struct Resolve {
    nodes: Vec<Node>,
}

#[derive(Deserialize)]
struct Node {
    id: PackageId,
    deps: Vec<Dependency>,
}

#[derive(Deserialize)]
struct Dependency {
    pkg: PackageId,
    dep_kinds: Vec<DependencyKind>,
}

#[derive(Deserialize)]
struct DependencyKind {
    /// `dev`, `build`, or unset for a normal dependency.
    kind: Option<String>,
}

impl Workspace {
    pub(crate) fn load() -> Self {
        let output = Command::new(env!("CARGO"))
            .args(["metadata", "--format-version=1", "--offline", "--locked"])
            // A build has not downloaded the packages of other platforms.
            .arg("--filter-platform=host-tuple")
            .output()
            .expect("cargo can be run");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).expect("cargo prints format 1")
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.workspace_root
    }

    /// The first file of each library and binary, relative to [`Self::folder`].
    pub(crate) fn crate_roots(&self) -> impl Iterator<Item = &Path> {
        let targets = self.workspace_members.iter().flat_map(|id| &self.package(id).targets);
        targets
            .filter(|target| target.kind.iter().any(|kind| kind == "lib" || kind == "bin"))
            .map(|target| target.src_path.strip_prefix(self.folder()).unwrap_or(&target.src_path))
    }

    /// The shortest chain of normal dependencies from the package `from` to the package `to`.
    pub(crate) fn dependency_chain(&self, from: &str, to: &str) -> Option<Vec<&str>> {
        let start = self.packages.iter().find(|package| package.name == from);
        let start = start.unwrap_or_else(|| panic!("there is no package {from}"));
        let mut pending = VecDeque::from([(start, Vec::new())]);
        let mut seen = BTreeSet::new();
        while let Some((package, mut chain)) = pending.pop_front() {
            chain.push(package.name.as_str());
            if package.name == to {
                return Some(chain);
            }
            let unseen = self.normal_dependencies(&package.id).filter(|&id| seen.insert(id));
            pending.extend(unseen.map(|id| (self.package(id), chain.clone())));
        }
        None
    }

    fn normal_dependencies(&self, id: &PackageId) -> impl Iterator<Item = &PackageId> {
        let node = self.resolve.nodes.iter().find(|node| node.id == *id);
        let all = node.into_iter().flat_map(|node| &node.deps);
        all.filter(|dep| dep.dep_kinds.iter().any(|of| of.kind.is_none())).map(|dep| &dep.pkg)
    }

    fn package(&self, id: &PackageId) -> &Package {
        self.packages.iter().find(|package| package.id == *id).expect("cargo lists every package")
    }
}
