//! The folder that an import reads.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, anyhow, bail, ensure};
use atoll_placement::Escape;
use walkdir::{DirEntry, WalkDir};

use super::links::{Found, follow, way_between};
use super::progress::Progress;

/// All in a folder, by name. The folder itself has the empty name.
pub(super) type Tree = BTreeMap<Vec<u8>, Entry>;

pub(super) enum Entry {
    File {
        size: u64,
    },
    Folder,
    /// The target is relative.
    Link {
        target: Vec<u8>,
        is_to_folder: bool,
    },
    /// It has been reported. What the store has at and below its name stays as it is.
    LeftOut,
}

/// Reads the names in a folder, and reports those that cannot be stored.
pub(super) fn read(folder: &Path, progress: &Progress) -> anyhow::Result<Tree> {
    let root =
        folder.canonicalize().with_context(|| format!("cannot read {}", folder.escaped()))?;
    ensure!(
        root.is_dir(),
        "{} is not a folder; store one file with `atoll put KEY --file FILE`",
        folder.escaped()
    );
    let mut tree = Tree::new();
    for found in WalkDir::new(&root).sort_by_file_name() {
        let (name, entry) = match found {
            Ok(found) => (name_in(&root, found.path()), describe(&root, &found)),
            // The error's own text has the path, which it does not escape.
            Err(error) => {
                let name = name_in(&root, error.path().unwrap_or(&root));
                let cause = error.into_io_error().unwrap_or(io::ErrorKind::Other.into());
                (name, Err(anyhow!(cause).context("cannot read it")))
            }
        };
        let entry = entry.or_else(|why| progress.leave_out(&name, why).map(|()| Entry::LeftOut))?;
        tree.insert(name, entry);
    }
    follow_links(&mut tree, progress)?;
    Ok(tree)
}

fn name_in(root: &Path, path: &Path) -> Vec<u8> {
    path.strip_prefix(root).unwrap_or(path).as_os_str().as_encoded_bytes().into()
}

fn describe(root: &Path, found: &DirEntry) -> anyhow::Result<Entry> {
    let metadata = found.path().symlink_metadata()?;
    Ok(if metadata.is_file() {
        // Found now, so that nothing is removed to make way for a file that cannot be read.
        fs::File::open(found.path())?;
        Entry::File { size: metadata.len() }
    } else if metadata.is_dir() {
        Entry::Folder
    } else if metadata.is_symlink() {
        let target = found.path().read_link()?;
        let target = match target.starts_with(root) {
            true => way_between(&name_in(root, found.path()), &name_in(root, &target)),
            false => target.into_os_string().into_encoded_bytes(),
        };
        Entry::Link { target, is_to_folder: false }
    } else {
        bail!("it is a special file")
    })
}

/// Finds out which links lead to folders, and leaves out those that go astray.
fn follow_links(tree: &mut Tree, progress: &Progress) -> anyhow::Result<()> {
    let look_up = |name: &[u8]| match tree.get(name) {
        Some(Entry::Folder) => Found::Folder,
        Some(Entry::Link { target, .. }) => {
            Found::Link { target: target.clone(), may_lead_to_folder: true }
        }
        _ => Found::Other,
    };
    let mut links = Vec::new();
    for (name, entry) in &*tree {
        let Entry::Link { target, .. } = entry else { continue };
        let entry = match follow(name, target, look_up) {
            Ok(is_to_folder) => Entry::Link { target: target.clone(), is_to_folder },
            Err(why) => {
                let why = anyhow!(why).context(format!("the link to `{}`", target.escaped()));
                progress.leave_out(name, why)?;
                Entry::LeftOut
            }
        };
        links.push((name.clone(), entry));
    }
    tree.extend(links);
    Ok(())
}
