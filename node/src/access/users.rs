//! The users beside `default`: a folder with a YAML file for each, named after it.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use atoll_api::internal as wire;
use atoll_api::password::{DEFAULT_USER, Password, check_user_name};
use parking_lot::RwLock;
use serde::Deserialize;

use super::keyring::presents;
use super::{CredentialsError, Rights};
use crate::objects::as_directory;

/// A user's paths travel in a header of each write that a remote group passes on.
const MAX_PATHS_BYTES: usize = 4 << 10;

pub(super) struct Users {
    folder: PathBuf,
    by_name: RwLock<HashMap<String, User>>,
}

#[derive(Clone)]
struct User {
    passwords: Vec<Password>,
    rights: Rights,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UserFile {
    password: String,
    alternate: Option<String>,
    #[serde(default)]
    read: Vec<String>,
    #[serde(default)]
    write: Vec<String>,
}

impl Users {
    /// One user's mistake must not keep a node from starting. The next reload reports it.
    pub(super) fn read(folder: PathBuf) -> Result<Self, CredentialsError> {
        names_in(&folder)?;
        let users = Self { folder, by_name: RwLock::default() };
        let _ = users.reload();
        Ok(users)
    }

    /// A user whose file is unusable stays as it was.
    pub(super) fn reload(&self) -> Result<(), CredentialsError> {
        let (old, mut new, mut result) = (self.by_name.read().clone(), HashMap::new(), Ok(()));
        for name in names_in(&self.folder)? {
            let (path, known) = (self.folder.join(&name), old.get(&name));
            let file = fs::read(&path).map_err(|error| error.to_string());
            let user = match file.and_then(|file| parse(&name, &file)) {
                Ok((passwords, paths)) => {
                    let rights = match known {
                        Some(user) => user.rights.edited(paths),
                        None => paths.into(),
                    };
                    Some(User { passwords, rights })
                }
                Err(cause) => {
                    result = Err(CredentialsError::new(path, cause));
                    known.cloned()
                }
            };
            new.extend(user.map(|user| (name, user)));
        }
        let mut outdated = old;
        outdated.retain(|name, old| new.get(name).is_none_or(|new| new.rights != old.rights));
        // In this order, so that whoever notices finds the new ones.
        *self.by_name.write() = new;
        outdated.values().for_each(|user| user.rights.withdraw());
        result
    }

    pub(super) fn admit(&self, name: &[u8], header: &[u8]) -> Option<Rights> {
        let users = self.by_name.read();
        let user = users.get(str::from_utf8(name).ok()?)?;
        presents(header, &user.passwords).then(|| user.rights.clone())
    }

    pub(super) fn renew(&self, old: &Rights) -> Option<Rights> {
        let now = self.by_name.read().get(old.user())?.rights.clone();
        (now.account() == old.account()).then_some(now)
    }
}

/// Kubernetes keeps entries of its own in a Secret's folder, whose names begin with a dot.
fn names_in(folder: &Path) -> Result<Vec<String>, CredentialsError> {
    let names = fs::read_dir(folder).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    });
    let mut names: Vec<String> = names.map_err(|error| CredentialsError::new(folder, error))?;
    names.retain(|name| !name.starts_with('.'));
    Ok(names)
}

/// Says what is wrong with the file of a user, without quoting it.
pub fn check_user(name: &str, file: &[u8]) -> Result<(), String> {
    parse(name, file).map(drop)
}

fn parse(name: &str, file: &[u8]) -> Result<(Vec<Password>, wire::Rights), String> {
    check_user_name(name).map_err(|error| error.to_string())?;
    if name == DEFAULT_USER {
        return Err(format!(
            "`{name}` is the user of the cluster's own password; choose another name"
        ));
    }
    // The parser's own message shows the lines around a mistake.
    let UserFile { password, alternate, read, write } =
        serde_saphyr::from_slice(file).map_err(|error| {
            let line =
                error.location().map(|at| format!("line {}: ", at.line())).unwrap_or_default();
            format!(
                "{line}write YAML with `password`, perhaps `alternate`, and the lists of \
                 directories `read` and `write`"
            )
        })?;
    let passwords = [password].into_iter().chain(alternate).map(|text| text.parse::<Password>());
    let passwords = passwords.collect::<Result<_, _>>().map_err(|error| error.to_string())?;
    if read.iter().chain(&write).any(|path| path.contains('*')) {
        return Err(
            "a directory includes all below it, and takes no `*`; '' is the whole store".into()
        );
    }
    if read.iter().chain(&write).map(|path| path.len() + 1).sum::<usize>() > MAX_PATHS_BYTES {
        return Err(format!("its directories have more than {MAX_PATHS_BYTES} bytes together"));
    }
    let paths =
        |paths: Vec<String>| paths.iter().map(|path| as_directory(path.as_bytes())).collect();
    Ok((passwords, wire::Rights { user: name.into(), read: paths(read), write: paths(write) }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Right;

    #[test]
    fn a_mistake_is_named_and_shows_no_password() {
        for (name, file, expected) in [
            ("app", "hunter2", "write YAML"),
            ("app", "password: hunter2\nwirte: [a]", "line 2"),
            ("app", "password: hunter2\nwrite: a", "line 2"),
            ("app", "password: [hunter2", "write YAML"),
            ("app", "password: ''", "from 1 to 256"),
            ("app", "password: hunter2\nread: ['*']", "takes no `*`"),
            ("default", "password: hunter2", "another name"),
        ] {
            let error = check_user(name, file.as_bytes()).unwrap_err();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{file}: {error}");
        }
    }

    #[test]
    fn rights_are_withdrawn_only_when_they_change() {
        let folder = tempfile::tempdir().unwrap();
        let write = |file| fs::write(folder.path().join("app"), file).unwrap();
        write("password: 0123\nwrite: [a]");
        let users = Users::read(folder.path().into()).unwrap();
        let first = users.admit(b"app", b"Bearer 0123").unwrap();

        write("password: new\nwrite: [a/]");
        users.reload().unwrap();
        write("nonsense");
        users.reload().unwrap_err();
        assert!(!first.are_withdrawn() && users.admit(b"app", b"Bearer 0123").is_none());

        write("password: new\nread: [a]");
        users.reload().unwrap();
        let second = users.renew(&first).unwrap();
        assert!(first.are_withdrawn() && !second.allow(Right::Write, b"a/x"));

        fs::remove_file(folder.path().join("app")).unwrap();
        users.reload().unwrap();
        write("password: other\nread: [a]");
        users.reload().unwrap();
        assert!(second.are_withdrawn() && users.renew(&second).is_none());
    }
}
