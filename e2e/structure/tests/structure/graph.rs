//! Which file imports which, and the circles in that.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The names that each file takes from each other file.
#[derive(Default)]
pub(crate) struct ImportGraph<'a>(BTreeMap<&'a Path, BTreeMap<&'a Path, BTreeSet<String>>>);

impl<'a> ImportGraph<'a> {
    pub(crate) fn add(&mut self, importer: &'a Path, definer: &'a Path, name: String) {
        if importer != definer {
            self.0.entry(importer).or_default().entry(definer).or_default().insert(name);
        }
    }

    /// Describes each largest set of files that all reach each other.
    pub(crate) fn circles(&self) -> Vec<String> {
        let reach = BTreeMap::from_iter(self.0.keys().map(|&file| (file, self.reach_of(file))));
        let circles = reach.iter().map(|(file, reached)| {
            let leads_back = |other: &&Path| reach.get(other).is_some_and(|r| r.contains(file));
            BTreeSet::from_iter(reached.iter().copied().filter(leads_back))
        });
        let circles = BTreeSet::from_iter(circles.filter(|files| !files.is_empty()));
        circles.iter().map(|files| self.describe(files)).collect()
    }

    /// The files that `start` imports, directly or through others.
    fn reach_of(&self, start: &'a Path) -> BTreeSet<&'a Path> {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(file) = pending.pop() {
            let imported = self.0.get(file).into_iter().flat_map(BTreeMap::keys).copied();
            pending.extend(imported.filter(|&next| reached.insert(next)));
        }
        reached
    }

    /// A line for each import among `files`.
    fn describe(&self, files: &BTreeSet<&Path>) -> String {
        let mut lines = Vec::new();
        for importer in files {
            for (definer, names) in self.0[importer].iter().filter(|(to, _)| files.contains(*to)) {
                let names = Vec::from_iter(names.iter().map(String::as_str)).join(", ");
                lines.push(format!("{} -> {}: {names}", importer.display(), definer.display()));
            }
        }
        lines.join("\n")
    }
}
