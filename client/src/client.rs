//! The client, with all that it can do. The files below it make the calls, through its [`Router`].

use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::password::{Login, Password};
use atoll_api::tls::Connector;
use atoll_api::v1::{DismissLossesRequest, DrainRequest, PlanRequest, StatusRequest};
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncSeek};
use tonic::transport::Channel;

use crate::routing::{Link, Router};
use crate::{
    ClusterStatus, Delete, DirectoryInfo, Download, Error, List, Locker, Loss, MakeDirectory,
    MakeLink, Object, ObjectInfo, Plan, Put, Query, Rename, SetAttributes, Transaction, Watch,
    batch, directory, read, transaction,
};

const DRAIN_POLL: Duration = Duration::from_millis(100);

/// A connection to a cluster. Clones share it, and it is safe to use from many tasks.
#[derive(Clone)]
pub struct Client {
    router: Router,
}

/// The settings of a [`Client`].
#[must_use]
pub struct ClientBuilder {
    endpoint: String,
    timeout: Duration,
    direct: bool,
    user: Option<String>,
    password: Option<String>,
    authority: Option<Vec<u8>>,
    server_name: Option<String>,
    dialer: Dialer,
}

impl ClientBuilder {
    /// How long a request keeps trying. The default is 30 seconds. A transfer of over 128 KiB
    /// may take longer: its time runs from when it stalls or is interrupted. A write stops five
    /// minutes after a try that had no answer, since its request id is not remembered for ever.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(atoll_api::quantity::MAX_DURATION), ..self }
    }

    /// Whether to connect to owners themselves, which is the default. With `false`, every request
    /// goes to the endpoint.
    pub fn direct(self, direct: bool) -> Self {
        Self { direct, ..self }
    }

    /// Whose password it gives. The default is `default`, who may do everything.
    pub fn user(self, name: impl Into<String>) -> Self {
        Self { user: Some(name.into()), ..self }
    }

    /// Uses TLS, and trusts the certificates in `pem`, such as a Secret's `ca.crt`. An endpoint that
    /// begins with `https://` uses TLS too, and by default trusts what the system does.
    pub fn authority(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { authority: Some(pem.into()), ..self }
    }

    /// Uses TLS, and expects the cluster's certificate to have this name. The default is the host
    /// of the endpoint.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    /// The user's password. On Kubernetes, that of `default` is in the Secret
    /// `COORDINATOR-credentials`.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    /// For Atoll's own tests.
    #[doc(hidden)]
    pub fn dialer(self, dialer: Dialer) -> Self {
        Self { dialer, ..self }
    }

    /// Connects. It fails at once if nothing listens at the endpoint.
    pub async fn connect(self) -> Result<Client, Error> {
        let Self { endpoint, timeout, direct, user, password, authority, server_name, mut dialer } =
            self;
        let password =
            password.map(|text| text.parse::<Password>()).transpose().map_err(invalid)?;
        let login = Login::new(user.as_deref(), password).map_err(invalid)?;
        let secure = endpoint.strip_prefix("https://");
        let address = secure.or(endpoint.strip_prefix("http://")).unwrap_or(&endpoint);
        if secure.is_some() || authority.is_some() || server_name.is_some() {
            let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
            let name = server_name.as_deref().unwrap_or(host.trim_matches(['[', ']']));
            let connector = Connector::new(authority.as_deref(), name).map_err(invalid)?;
            dialer = Connector::dialer(move || connector.clone(), dialer, false);
        }
        Ok(Client {
            router: Router::connect(address.into(), dialer, login, direct, timeout).await?,
        })
    }
}

fn invalid(error: impl fmt::Display) -> Error {
    Error::Invalid(error.to_string())
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl Client {
    /// Connects to the `HOST:PORT` of any node, or of something that forwards to one.
    pub async fn connect(endpoint: impl Into<String>) -> Result<Self, Error> {
        Self::builder(endpoint).connect().await
    }

    /// Starts on a client with other settings than [`Self::connect`] has.
    pub fn builder(endpoint: impl Into<String>) -> ClientBuilder {
        let (timeout, dialer) = (Duration::from_secs(30), Dialer::default());
        ClientBuilder {
            endpoint: endpoint.into(),
            timeout,
            direct: true,
            user: None,
            password: None,
            authority: None,
            server_name: None,
            dialer,
        }
    }

    /// For `atoll backup`, whose calls are internal.
    #[doc(hidden)]
    pub fn endpoint(&self) -> (Channel, Login) {
        self.router.endpoint()
    }
}

/// Objects.
impl Client {
    /// Reads an object into memory. [`Self::download`] reads one in constant memory.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Object>, Error> {
        self.get_range(key, ..).await
    }

    /// Reads a range of an object's value. The part beyond the value's end is left out.
    pub async fn get_range(
        &self,
        key: impl AsRef<[u8]>,
        range: impl RangeBounds<u64>,
    ) -> Result<Option<Object>, Error> {
        read::get(&self.router, key.as_ref(), range).await
    }

    /// Reads up to 1,000 objects, in the order of their keys, as they all were at one instant.
    ///
    /// Values over 128 KiB, or beyond 1 MiB in all, are read afterwards. If one of those has been
    /// replaced by then, it starts again, and at the timeout fails with [`Error::Interrupted`].
    pub async fn batch_get(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Object>>, Error> {
        batch::get(&self.router, keys).await
    }

    /// Starts to read a range of an object's value in pieces. Pass `..` for all of it.
    pub async fn download(
        &self,
        key: impl AsRef<[u8]>,
        range: impl RangeBounds<u64>,
    ) -> Result<Option<Download>, Error> {
        read::download(&self.router, key.as_ref(), range).await
    }

    /// Reads all of an object but its value.
    pub async fn stat(&self, key: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>, Error> {
        read::stat(&self.router, key.as_ref(), false).await
    }

    /// The same, but a link to an object is described itself.
    pub async fn stat_link(&self, key: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>, Error> {
        read::stat(&self.router, key.as_ref(), true).await
    }

    /// Lists a directory: a path, with or without its last `/`, a `{tag}`, or `""` for the keys
    /// that have no `/`.
    pub fn list(&self, directory: impl AsRef<[u8]>) -> List {
        List::new(self.router.clone(), Bytes::copy_from_slice(directory.as_ref()))
    }

    /// Writes a value of up to 1 GiB, when awaited.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Put<'_> {
        Put::of_bytes(&self.router, key.as_ref(), value.into())
    }

    /// Writes all that `source` holds from its position on, in constant memory, when awaited.
    /// It seeks back if it has to try again.
    pub fn put_from<'a>(
        &'a self,
        key: impl AsRef<[u8]>,
        source: impl AsyncRead + AsyncSeek + Send + Unpin + 'a,
    ) -> Put<'a> {
        Put::of_source(&self.router, key.as_ref(), Box::new(source))
    }

    /// Deletes an object, when awaited.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Delete<'_> {
        Delete::new(&self.router, key.as_ref())
    }

    /// Searches a directory and those below it, by the attributes that `searchKeys` declares.
    pub fn query(&self, directory: impl AsRef<[u8]>) -> Query {
        Query::new(self.router.clone(), Bytes::copy_from_slice(directory.as_ref()))
    }

    /// Watches a directory, which is named as for [`Self::list`]. All that commits after this
    /// returns is reported.
    pub async fn watch(&self, directory: impl AsRef<[u8]>) -> Result<Watch, Error> {
        Watch::start(&self.router, directory.as_ref(), false).await
    }

    /// Watches the directories below too. That follows every bucket of the store.
    pub async fn watch_recursive(&self, directory: impl AsRef<[u8]>) -> Result<Watch, Error> {
        Watch::start(&self.router, directory.as_ref(), true).await
    }
}

/// Transactions and locks.
impl Client {
    /// Starts a transaction. [`Self::transact`] also runs it again after a conflict.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.router.clone())
    }

    /// Runs `body` in a transaction and commits it, again and again until nothing that it read has
    /// changed. At the client's timeout it fails with [`Error::Outdated`].
    ///
    /// If `body` fails, nothing is written. Its error is returned only if what it read was true at
    /// one instant; otherwise it runs again.
    pub async fn transact<T, E: From<Error>, F>(
        &self,
        body: impl FnMut(Transaction) -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        transaction::run(&self.router, body).await
    }

    /// Starts on taking locks.
    pub fn locker(&self) -> Locker {
        Locker::new(self.router.clone())
    }
}

/// Directories and links. A path may leave out its last `/`. Attributes, links to directories and
/// renames of directories can change only while every owner is up.
impl Client {
    /// Makes a directory that lasts until it is removed, when awaited. A key needs none.
    pub fn make_directory(&self, path: impl AsRef<[u8]>) -> MakeDirectory<'_> {
        MakeDirectory::new(&self.router, path.as_ref())
    }

    /// Removes an empty directory, or a link to a directory.
    pub async fn remove_directory(&self, directory: impl AsRef<[u8]>) -> Result<(), Error> {
        directory::remove(&self.router, directory.as_ref()).await
    }

    /// Describes a directory, or a link to one. `""` is the top level.
    pub async fn stat_directory(
        &self,
        directory: impl AsRef<[u8]>,
    ) -> Result<Option<DirectoryInfo>, Error> {
        directory::describe(&self.router, directory.as_ref()).await
    }

    /// Changes attributes that all below a directory inherits, when awaited. `""` is the whole store.
    pub fn set_attributes(&self, path: impl AsRef<[u8]>) -> SetAttributes<'_> {
        SetAttributes::new(&self.router, path.as_ref())
    }

    /// Gives an object or a link to one another key, when awaited. No value is copied.
    pub fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Rename<'_> {
        Rename::new(&self.router, from.as_ref(), to.as_ref())
    }

    /// Renames a directory or a link to one, at once. `to` must be missing or empty. The objects
    /// move afterwards, and get new versions, but are found under their new keys from now on.
    pub async fn rename_directory(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        match directory::path(from.as_ref())? {
            top if top.is_empty() => Err(Error::Invalid("the top level cannot be renamed".into())),
            from => self.rename(from, to).await,
        }
    }

    /// Makes `key` a link to the object `target`, when awaited. Reads and writes follow it, a delete
    /// removes it, and a transaction refuses it.
    pub fn link(&self, key: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> MakeLink<'_> {
        MakeLink::new(&self.router, key.as_ref(), target.as_ref())
    }

    /// The same for a directory. An empty `path` stands for `/`.
    pub fn link_directory(&self, path: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> MakeLink<'_> {
        self.link(
            [path.as_ref().strip_suffix(b"/").unwrap_or(path.as_ref()), b"/"].concat(),
            target,
        )
    }
}

/// The cluster.
impl Client {
    /// Asks every process of the cluster how it is.
    pub async fn status(&self) -> Result<ClusterStatus, Error> {
        let status = self.router.call(None, |link| async move {
            link.cluster().status(link.request(StatusRequest {})).await
        });
        Ok(ClusterStatus::from_wire(status.await?))
    }

    /// Takes these losses out of the status. Any that have been found since stay.
    pub async fn dismiss_losses(&self, losses: &[Loss]) -> Result<(), Error> {
        let request =
            &DismissLossesRequest { losses: losses.iter().map(|l| l.0.clone()).collect() };
        let dismiss = async |link: Arc<Link>| {
            link.cluster().dismiss_losses(link.request(request.clone())).await
        };
        self.router.write(None, dismiss).await.map(drop)
    }

    /// Asks what the cluster would move now, and why. It changes nothing.
    pub async fn plan(&self) -> Result<Plan, Error> {
        let plan = self.router.call(None, |link| async move {
            link.cluster().plan(link.request(PlanRequest {})).await
        });
        Ok(Plan::from_wire(plan.await?))
    }

    /// Has a node hand all its buckets to the others, and waits until it has. It goes on caching
    /// and answering, and takes no bucket until it restarts or [`Self::undo_drain`] is called.
    pub async fn drain(&self, node: &str) -> Result<(), Error> {
        while self.set_drain(node, false).await? > 0 {
            tokio::time::sleep(DRAIN_POLL).await;
        }
        Ok(())
    }

    /// Lets a drained node take its share of the buckets again.
    pub async fn undo_drain(&self, node: &str) -> Result<(), Error> {
        self.set_drain(node, true).await.map(drop)
    }

    async fn set_drain(&self, node: &str, undo: bool) -> Result<u32, Error> {
        let reply = self.router.write(None, |link| async move {
            link.cluster().drain(link.request(DrainRequest { node: node.into(), undo })).await
        });
        Ok(reply.await?.buckets)
    }
}
