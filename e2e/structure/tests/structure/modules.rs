//! The modules of one crate, and the file that each path in them leads to.
//!
//! It knows names and no types. So a call of a method does not count as an import of the file that
//! has the `impl`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::Item;

use crate::graph::ImportGraph;
use crate::names::{Names, Segments};

/// The modules, each by its path from the crate's root.
pub(crate) struct Modules {
    /// The names of files are relative to this.
    folder: PathBuf,
    by_path: BTreeMap<Segments, Module>,
}

struct Module {
    file: PathBuf,
    bindings: BTreeMap<String, Segments>,
    functions: BTreeSet<String>,
    mentions: BTreeSet<Segments>,
}

/// What a path leads to, within the crate.
enum Target {
    Module(Segments),
    Item { module: Segments, name: String },
}

impl Modules {
    pub(crate) fn read(folder: &Path, crate_root: &Path) -> Self {
        let mut modules = Self { folder: folder.into(), by_path: BTreeMap::new() };
        modules.add_file(Segments::new(), crate_root, &crate_root.with_file_name(""));
        modules
    }

    fn add_file(&mut self, path: Segments, file: &Path, children_folder: &Path) {
        let source = fs::read_to_string(self.folder.join(file))
            .unwrap_or_else(|error| panic!("cannot read {}: {error}", file.display()));
        let parsed = syn::parse_file(&source)
            .unwrap_or_else(|error| panic!("cannot parse {}: {error}", file.display()));
        self.add_module(path, &parsed.items, file, children_folder);
    }

    fn add_module(&mut self, path: Segments, items: &[Item], file: &Path, children_folder: &Path) {
        let Names { bindings, functions, mentions, children } = Names::of(items);
        for child in children {
            let name = child.ident.to_string();
            let (child_path, folder) = (joined(&path, &name), children_folder.join(&name));
            match &child.content {
                Some((_, items)) => self.add_module(child_path, items, file, &folder),
                None if self.folder.join(&folder).join("mod.rs").exists() => {
                    self.add_file(child_path, &folder.join("mod.rs"), &folder);
                }
                None => self.add_file(child_path, &folder.with_extension("rs"), &folder),
            }
        }
        let bindings = BTreeMap::from_iter(bindings);
        self.by_path.insert(path, Module { file: file.into(), bindings, functions, mentions });
    }

    pub(crate) fn import_graph(&self) -> ImportGraph<'_> {
        let mut graph = ImportGraph::default();
        for (path, importer) in &self.by_path {
            for mention in &importer.mentions {
                if let Some(Target::Item { module, name }) = self.resolve(path, mention, false, &[])
                {
                    graph.add(&importer.file, &self.by_path[&module].file, name);
                }
            }
        }
        graph
    }

    /// Follows a path that is written in the module `scope` through all `use`s, to its definition.
    /// It returns `None` for a name of another crate, and for a bare name that `scope` defines.
    ///
    /// A module and a function may share a name. `is_prefix` says that more segments follow, so that
    /// the module is meant. `followed` has the bindings that led here, since none refers to itself:
    /// the first `log` in `use log::log` is a crate.
    fn resolve(
        &self,
        scope: &[String],
        path: &[String],
        is_prefix: bool,
        followed: &[Segments],
    ) -> Option<Target> {
        let (name, prefix) = path.split_last()?;
        let module = match prefix {
            [] => scope.to_vec(),
            _ => match self.resolve(scope, prefix, true, followed)? {
                Target::Module(module) => module,
                // The rest names a variant or an associated item.
                item @ Target::Item { .. } => return Some(item),
            },
        };
        let child = joined(&module, name);
        let is_child = self.by_path.contains_key(&child);
        let binding =
            self.by_path[&module].bindings.get(name).filter(|_| !followed.contains(&child));
        let has_namesake = binding.is_some() || self.by_path[&module].functions.contains(name);
        match (name.as_str(), binding) {
            ("crate", _) => Some(Target::Module(Segments::new())),
            ("self", _) => Some(Target::Module(module)),
            ("super", _) => Some(Target::Module(module.split_last()?.1.to_vec())),
            _ if is_child && (is_prefix || !has_namesake) => Some(Target::Module(child)),
            (_, Some(bound)) => {
                self.resolve(&module, bound, is_prefix, &[followed, &[child]].concat())
            }
            _ if prefix.is_empty() => None,
            _ => Some(Target::Item { module, name: name.clone() }),
        }
    }
}

fn joined(path: &[String], name: &str) -> Segments {
    path.iter().cloned().chain([name.to_owned()]).collect()
}
