//! What a user may read and write.
//!
//! A right is to a directory and all below it. A link gives none: a request needs its right both
//! at the key that it names, and wherever that leads.

use std::sync::Arc;

use atoll_api::password::DEFAULT_USER;
use atoll_api::{Reason, headers, internal as wire};
use atoll_core::Malformed;
use atoll_placement::Escape;
use atoll_runtime::Error;
use bytes::Bytes;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::Request;
use tonic::metadata::{MetadataMap, MetadataValue};

/// What a caller may do with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// To read it, list it and watch it.
    Read,
    /// It includes the right to read.
    Write,
}

/// What one caller may do. There is no default, so that no right is given by oversight.
#[derive(Clone, Debug, PartialEq)]
pub struct Rights(Option<Arc<Grants>>);

#[derive(Debug)]
struct Grants {
    /// Each path has its last `/`, or is empty for the whole store.
    paths: wire::Rights,
    withdrawn: CancellationToken,
    /// It lasts through edits, and tells the user from a removed one of the same name.
    account: u64,
}

impl PartialEq for Grants {
    fn eq(&self, other: &Self) -> bool {
        self.paths == other.paths
    }
}

impl From<wire::Rights> for Rights {
    fn from(paths: wire::Rights) -> Self {
        Self(Some(Arc::new(Grants {
            paths,
            withdrawn: CancellationToken::new(),
            account: rand::random(),
        })))
    }
}

impl Rights {
    /// Every right, as the user `default` and the cluster's own processes have.
    pub const ALL: Self = Self(None);

    /// No right at all, as a caller has who has not logged in.
    pub fn none() -> Self {
        wire::Rights::default().into()
    }

    /// Those that the guard has given to a request. One that has not passed the guard has none.
    pub fn of<T>(request: &Request<T>) -> Self {
        request.extensions().get::<Self>().cloned().unwrap_or_else(Self::none)
    }

    /// Makes a call to a peer have no more than these.
    pub fn attach<T>(&self, request: &mut Request<T>) {
        if let Some(grants) = &self.0 {
            let value = MetadataValue::from_bytes(&grants.paths.encode_to_vec());
            request.metadata_mut().insert_bin(headers::RIGHTS, value);
        }
    }

    /// Those that a peer has attached.
    pub(crate) fn attached(metadata: &MetadataMap) -> Result<Self, Malformed> {
        let Some(value) = metadata.get_bin(headers::RIGHTS) else { return Ok(Self::ALL) };
        let paths = value.to_bytes().ok().and_then(|bytes| wire::Rights::decode(bytes).ok());
        paths.map(Self::from).ok_or(Malformed("rights"))
    }

    /// Whether there is any right that these lack.
    #[inline]
    pub fn are_confined(&self) -> bool {
        self.0.is_some()
    }

    /// The name of the user who has them.
    pub fn user(&self) -> &str {
        self.0.as_ref().map_or(DEFAULT_USER, |grants| &grants.paths.user)
    }

    /// `key` may also be the path of a directory.
    #[inline]
    pub fn allow(&self, right: Right, key: &[u8]) -> bool {
        let Some(Grants { paths, .. }) = self.0.as_deref() else { return true };
        let cover = |paths: &[Bytes]| paths.iter().any(|path| key.starts_with(path));
        cover(&paths.write) || (right == Right::Read && cover(&paths.read))
    }

    /// The directories below which it may write.
    pub fn writable(&self) -> Vec<Bytes> {
        self.0.as_ref().map_or_else(|| vec![Bytes::new()], |grants| grants.paths.write.clone())
    }

    /// Refuses a key or a path to which they lack the right.
    pub fn check(&self, right: Right, key: &[u8]) -> Result<(), Error> {
        self.check_via(right, key, key)
    }

    /// Checks the key that `asked` has led to. The refusal does not tell which that is.
    pub fn check_via(&self, right: Right, asked: &[u8], key: &[u8]) -> Result<(), Error> {
        if self.allow(right, key) {
            return Ok(());
        }
        let verb = if right == Right::Read { "read" } else { "write" };
        Err(self.refusal(&match asked.escaped() {
            _ if asked.is_empty() => format!("{verb} the top level"),
            shown if asked == key => format!("{verb} `{shown}`"),
            shown => format!("{verb} where `{shown}` leads"),
        }))
    }

    /// Refuses every user but `default`. `deed` completes "may not".
    pub fn check_all(&self, deed: &str) -> Result<(), Error> {
        if self.are_confined() { Err(self.refusal(deed)) } else { Ok(()) }
    }

    /// The error for something that they do not allow. `deed` completes "may not".
    pub fn refusal(&self, deed: &str) -> Error {
        Error::Refused(Reason::Forbidden, format!("the user `{}` may not {deed}", self.user()))
    }

    /// The same user's, after an edit.
    pub(super) fn edited(&self, paths: wire::Rights) -> Self {
        match self.0.as_deref() {
            Some(own) if own.paths != paths => {
                let (withdrawn, account) = (CancellationToken::new(), own.account);
                Self(Some(Arc::new(Grants { paths, withdrawn, account })))
            }
            _ => self.clone(),
        }
    }

    pub(super) fn account(&self) -> Option<u64> {
        self.0.as_ref().map(|grants| grants.account)
    }

    /// Tells connections and watches that their user has other rights now, or is gone.
    pub(super) fn withdraw(&self) {
        self.0.iter().for_each(|grants| grants.withdrawn.cancel());
    }

    /// Whether their user has other rights now, or is gone.
    #[inline]
    pub fn are_withdrawn(&self) -> bool {
        self.0.as_ref().is_some_and(|grants| grants.withdrawn.is_cancelled())
    }

    /// Resolves once that is so.
    pub async fn until_withdrawn(&self) {
        match &self.0 {
            Some(grants) => grants.withdrawn.cancelled().await,
            None => std::future::pending().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_right_covers_its_directory_and_no_neighbour() {
        let (read, write) = (vec!["shared/".into()], vec!["app/".into()]);
        let rights = Rights::from(wire::Rights { user: "app".into(), read, write });
        let keys = ["app/", "app/a/b", "app", "apple/x", "shared/x", "x/app/y", ""];
        let allowed =
            |right| Vec::from_iter(keys.into_iter().filter(|k| rights.allow(right, k.as_bytes())));
        assert_eq!(allowed(Right::Read), ["app/", "app/a/b", "shared/x"]);
        assert_eq!(allowed(Right::Write), ["app/", "app/a/b"]);
    }
}
