//! The users beside `default`: a folder with a YAML file for each, named after it.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use atoll_api::internal as wire;
use atoll_api::password::{DEFAULT_USER, Password, check_user_name};
use atoll_placement::as_directory;
use parking_lot::RwLock;
use serde::Deserialize;

use super::keyring::Passwords;
use super::{Admitted, CredentialsError, Rights};

/// A user's paths travel in a header of each write that a remote group passes on.
const MAX_PATHS_BYTES: usize = 4 << 10;

pub(super) struct Users {
    folder: PathBuf,
    by_name: RwLock<HashMap<String, User>>,
}

#[derive(Clone)]
struct User {
    passwords: Passwords,
    rights: Rights,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct UserFile {
    password: Option<String>,
    alternate: Option<String>,
    read: Option<Vec<String>>,
    write: Option<Vec<String>>,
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
        let (old, mut new) = (self.by_name.read().clone(), HashMap::new());
        let mut flaws = CredentialsError::default();
        for name in names_in(&self.folder)? {
            let (path, known) = (self.folder.join(&name), old.get(&name));
            let file = fs::read(&path).map_err(|error| error.to_string());
            let parsed = file.and_then(|file| parse(&name, &file));
            let user = match (flaws.note(parsed.map_err(|e| CredentialsError::new(path, e))), known)
            {
                (Some((passwords, paths)), Some(known)) => Some(User {
                    passwords: known.passwords.followed_by(passwords),
                    rights: known.rights.edited(paths),
                }),
                (Some((passwords, paths)), None) => Some(User {
                    passwords: Passwords::default().followed_by(passwords),
                    rights: paths.into(),
                }),
                (None, known) => known.cloned(),
            };
            new.extend(user.map(|user| (name, user)));
        }
        let mut outdated = old;
        outdated.retain(|name, old| new.get(name).is_none_or(|new| new.rights != old.rights));
        // In this order, so that whoever notices finds the new ones.
        *self.by_name.write() = new;
        outdated.values().for_each(|user| user.rights.withdraw());
        flaws.into_result()
    }

    pub(super) fn admit(&self, name: &[u8], header: &[u8]) -> Option<Admitted> {
        let users = self.by_name.read();
        let user = users.get(str::from_utf8(name).ok()?)?;
        let replaced = Some(user.passwords.admit(header)?);
        Some(Admitted { rights: user.rights.clone(), replaced })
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
    names.sort();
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
    let file: Option<UserFile> = serde_saphyr::from_reader(file).map_err(|error| {
        let line = error.location().map(|at| format!("line {}: ", at.line())).unwrap_or_default();
        format!(
            "{line}write YAML with `password`, perhaps `alternate`, and the lists of directories \
             `read` and `write`, each with a colon and a plain space after it"
        )
    })?;
    let UserFile { password, alternate, read, write } = file.unwrap_or_default();
    let password = password.ok_or("its `password` is missing or empty")?;
    let (read, write) = (read.unwrap_or_default(), write.unwrap_or_default());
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
            ("app", "password:\nread: [a]", "missing or empty"),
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
        let first = users.admit(b"app", b"Bearer 0123").unwrap().rights;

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
