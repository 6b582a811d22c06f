//! The client, and its reads.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::password::{Login, Password};
use atoll_api::tls::Connector;
use atoll_api::v1::{
    DismissLossesRequest, DrainRequest, GetRequest, PlanRequest, StatRequest, StatusRequest,
};
use atoll_placement::Address;
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncSeek};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::error::Checked;
use crate::routing::{Link, Router};
use crate::{ClusterStatus, Delete, Download, Error, List, Loss, Object, ObjectInfo, Plan, Put};

const DRAIN_POLL: Duration = Duration::from_millis(100);

/// A connection to a cluster. Clones share it, and it is safe to use from many tasks.
#[derive(Clone)]
pub struct Client {
    pub(crate) router: Arc<Router>,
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
        let (address, request) = get_request(key.as_ref(), range)?;
        Ok(self.read(address, request).await?.0)
    }

    /// Reads an object, and if asked those of its page that come at no further cost.
    pub(crate) async fn get_near(
        &self,
        key: &[u8],
        with_neighbours: bool,
    ) -> Result<(Option<Object>, Vec<Object>), Error> {
        let (address, request) = get_request(key, ..)?;
        self.read(address, GetRequest { with_neighbours, ..request }).await
    }

    async fn read(
        &self,
        address: Address,
        request: GetRequest,
    ) -> Result<(Option<Object>, Vec<Object>), Error> {
        // Unset if the value is too large for one reply.
        let get =
            async |link: Arc<Link>| match link.objects().get(link.request(request.clone())).await {
                Err(status) if status.code() == Code::OutOfRange => Ok(Response::new(None)),
                result => Ok(found(result)?.map(Some)),
            };
        if let Some(mut object) = self.router.call(Some(&address), get).await? {
            let neighbours = object.iter_mut().flat_map(|object| object.neighbours.drain(..));
            let neighbours = neighbours.map(Object::from_wire).collect();
            return Ok((object.map(Object::from_wire), neighbours));
        }
        loop {
            let Some(download) =
                Download::start(self.clone(), address.clone(), request.clone()).await?
            else {
                return Ok((None, Vec::new()));
            };
            match download.into_object().await {
                // It was replaced, and the caller has seen none of it.
                Err(Error::Interrupted(_)) => {}
                result => return Ok((Some(result?), Vec::new())),
            }
        }
    }

    /// Starts to read a range of an object's value in pieces. Pass `..` for all of it.
    pub async fn download(
        &self,
        key: impl AsRef<[u8]>,
        range: impl RangeBounds<u64>,
    ) -> Result<Option<Download>, Error> {
        let (address, request) = get_request(key.as_ref(), range)?;
        Download::start(self.clone(), address, request).await
    }

    /// Reads all of an object but its value.
    pub async fn stat(&self, key: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>, Error> {
        self.stat_with(key.as_ref(), false).await
    }

    /// The same, but a link to an object is described itself.
    pub async fn stat_link(&self, key: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>, Error> {
        self.stat_with(key.as_ref(), true).await
    }

    async fn stat_with(&self, key: &[u8], no_follow: bool) -> Result<Option<ObjectInfo>, Error> {
        let address = Address::of(key).checked()?;
        let key = &address.key;
        let info = self.router.call(Some(&address), |link| async move {
            found(
                link.objects()
                    .stat(link.request(StatRequest { key: key.clone(), no_follow }))
                    .await,
            )
        });
        Ok(info.await?.map(ObjectInfo::from_wire))
    }

    /// Lists a directory: a path, with or without its last `/`, a `{tag}`, or `""` for the keys
    /// that have no `/`.
    pub fn list(&self, directory: impl AsRef<[u8]>) -> List {
        List::new(self.clone(), Bytes::copy_from_slice(directory.as_ref()))
    }

    /// Writes a value of up to 1 GiB, when awaited.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Put<'_> {
        Put::of_bytes(self, key.as_ref(), value.into())
    }

    /// Writes all that `source` holds from its position on, in constant memory, when awaited.
    /// It seeks back if it has to try again.
    pub fn put_from<'a>(
        &'a self,
        key: impl AsRef<[u8]>,
        source: impl AsyncRead + AsyncSeek + Send + Unpin + 'a,
    ) -> Put<'a> {
        Put::of_source(self, key.as_ref(), Box::new(source))
    }

    /// Deletes an object, when awaited.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Delete<'_> {
        Delete::new(self, key.as_ref())
    }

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

fn get_request(key: &[u8], range: impl RangeBounds<u64>) -> Result<(Address, GetRequest), Error> {
    let address = Address::of(key).checked()?;
    let offset = match range.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => Some(last.saturating_add(1)),
        Bound::Excluded(&end) => Some(end),
        Bound::Unbounded => None,
    };
    let request = GetRequest {
        key: address.key.clone(),
        offset,
        length: end.map(|end| end.saturating_sub(offset)),
        with_neighbours: false,
    };
    Ok((address, request))
}

/// Makes a missing object an answer.
pub(crate) fn found<T>(result: Result<Response<T>, Status>) -> Result<Response<Option<T>>, Status> {
    match result {
        Ok(response) => Ok(response.map(Some)),
        Err(status) if status.code() == Code::NotFound => {
            Ok(Response::from_parts(status.metadata().clone(), None, Default::default()))
        }
        Err(status) => Err(status),
    }
}
