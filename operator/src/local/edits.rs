//! Follows edits of the file that a cluster was started from.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::Instant;

use crate::manifest::{Manifest, Overrides, read_text};
use crate::resolve::{Cluster, Role};

const INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Edits {
    path: PathBuf,
    overrides: Overrides,
    /// What the file said at the start, but for the edits that have been applied.
    declared: Cluster,
    read_at: Instant,
    /// Its content when it was last read, and when it was last acted on.
    seen: Option<String>,
    handled: Option<String>,
}

impl Edits {
    pub(super) fn new((path, overrides): (PathBuf, Overrides), declared: Cluster) -> Self {
        Self { path, overrides, declared, read_at: Instant::now(), seen: None, handled: None }
    }

    /// Gives `running` any new `eviction` and `searchKeys` in the file. Returns what the user should hear.
    pub(super) fn apply(&mut self, running: &mut Cluster) -> Vec<String> {
        let is_edit = self.handled.is_some();
        let Some(content) = self.new_content() else { return Vec::new() };
        let file = self.path.display().to_string();
        let manifest = Manifest::parse(&file, &content);
        let edited = match manifest.and_then(|all| all.with_overrides(self.overrides).cluster()) {
            Ok(edited) => edited,
            Err(error) => return vec![format!("the cluster runs on as it was: {error}")],
        };
        let mut outcomes = Vec::new();
        for (set, declared) in running.sets.iter_mut().zip(&mut self.declared.sets) {
            let namesakes = edited.sets.iter().filter(|other| other.resource == set.resource);
            for other in namesakes {
                if let (Role::Node { eviction, .. }, Role::Node { eviction: wanted, .. }) =
                    (&mut set.role, other.role)
                    && std::mem::replace(eviction, wanted) != wanted
                {
                    declared.role = set.role;
                    outcomes.push(format!("{} evicts by {wanted}", set.resource));
                }
            }
        }
        if running.search_keys != edited.search_keys {
            outcomes.push(format!("{file}: the search keys have changed"));
        }
        running.search_keys = edited.search_keys.clone();
        self.declared.search_keys = edited.search_keys.clone();
        self.declared.volume.search_keys = edited.volume.search_keys.clone();
        if let Some(eviction) = self.overrides.eviction.filter(|_| is_edit) {
            outcomes.push(format!("{file}: --eviction={eviction} goes before the file"));
        }
        if edited != self.declared {
            outcomes.push(format!(
                "{file}: changes other than `eviction` and `searchKeys` need a new `atoll up`"
            ));
        }
        outcomes
    }

    /// Content that has not been acted on, once two reads agree: an editor may write in steps.
    fn new_content(&mut self) -> Option<String> {
        if self.read_at.elapsed() < INTERVAL {
            return None;
        }
        self.read_at = Instant::now();
        let before = std::mem::replace(&mut self.seen, read_regular(&self.path));
        let content = before.filter(|old| self.seen.as_ref() == Some(old))?;
        (self.handled.replace(content.clone()) != self.seen).then_some(content)
    }
}

/// A pipe cannot be read twice.
fn read_regular(path: &Path) -> Option<String> {
    path.is_file().then(|| read_text(path).ok())?
}
