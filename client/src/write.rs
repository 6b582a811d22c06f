//! Writes. Each draws one request id, and sends it with every try.

use std::collections::BTreeMap;
use std::io::{self, Cursor, SeekFrom};
use std::time::Duration;

use atoll_api::limits::{self, MAX_INLINE_BYTES, MAX_PIECE_BYTES, STREAM_PIECE_BYTES};
use atoll_api::v1::put_stream_request::{Header, Part};
use atoll_api::v1::{
    Attribute, DeleteRequest, PutOptions, PutRequest, PutResponse, PutStreamRequest,
};
use atoll_placement::{Address, KeyTooLong};
use bytes::Bytes;
use futures::SinkExt;
use futures::channel::mpsc;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeek, AsyncSeekExt};
use tonic::{Response, Status};

use crate::error::Checked;
use crate::routing::{Link, Router};
use crate::{Error, Version};

/// A larger value is streamed, so that on a slow link it may take longer than the timeout.
const MAX_WHOLE_BYTES: u64 = MAX_INLINE_BYTES;
/// How often an upload that was cut off in the middle gets a new timeout.
const MAX_RESTARTS: u32 = 3;

pub(crate) trait Source: AsyncRead + AsyncSeek + Send + Unpin {}

impl<T: AsyncRead + AsyncSeek + Send + Unpin> Source for T {}

type Reply = Result<Response<PutResponse>, Status>;

enum Value<'a> {
    Bytes(Bytes),
    Source(Box<dyn Source + 'a>),
}

/// A write, which is sent when awaited. It returns the object's new version.
#[must_use = "nothing is written until this is awaited"]
pub struct Put<'a> {
    router: &'a Router,
    address: Result<Address, KeyTooLong>,
    value: Value<'a>,
    attributes: BTreeMap<Bytes, Bytes>,
    options: PutOptions,
}

impl<'a> Put<'a> {
    pub(crate) fn of_bytes(router: &'a Router, key: &[u8], value: Bytes) -> Self {
        let options = PutOptions { request_id: new_request_id(), ..PutOptions::default() };
        Self {
            router,
            address: Address::of(key),
            value: Value::Bytes(value),
            attributes: BTreeMap::new(),
            options,
        }
    }

    pub(crate) fn of_source(router: &'a Router, key: &[u8], source: Box<dyn Source + 'a>) -> Self {
        Self { value: Value::Source(source), ..Self::of_bytes(router, key, Bytes::new()) }
    }

    /// Writes only if the object has this version. Otherwise fails with [`Error::Conflict`].
    pub fn if_version(mut self, version: Version) -> Self {
        self.options.if_version = Some(version.0);
        self
    }

    /// Writes only if there is no object. Otherwise fails with [`Error::Conflict`].
    pub fn if_absent(self) -> Self {
        self.if_version(Version(0))
    }

    /// Makes the object expire this long after the write.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.options.ttl_ms = Some(milliseconds(ttl));
        self
    }

    /// Adds an attribute. The object's earlier attributes are not kept.
    pub fn attribute(mut self, name: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    async fn send(self) -> Result<Version, Error> {
        let Self { router, address, value, attributes, mut options } = self;
        let address = address.checked()?;
        options.attributes =
            attributes.into_iter().map(|(name, value)| Attribute { name, value }).collect();
        limits::check_attributes(&options.attributes).checked()?;

        let mut source = match value {
            Value::Bytes(value) if value.len() as u64 <= MAX_WHOLE_BYTES => {
                return put_whole(router, &address, value, options).await;
            }
            Value::Bytes(value) => Box::new(Cursor::new(value)),
            Value::Source(source) => source,
        };
        let start = source.stream_position().await?;
        let size = source.seek(SeekFrom::End(0)).await?.saturating_sub(start);
        limits::check_value(size).checked()?;
        if size > MAX_WHOLE_BYTES {
            return put_pieces(router, &address, &mut *source, start, size, options).await;
        }
        source.seek(SeekFrom::Start(start)).await?;
        put_whole(router, &address, read(&mut *source, size).await?, options).await
    }
}

impl<'a> IntoFuture for Put<'a> {
    type Output = Result<Version, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

async fn put_whole(
    router: &Router,
    address: &Address,
    value: Bytes,
    options: PutOptions,
) -> Result<Version, Error> {
    let request = &PutRequest { key: address.key.clone(), value, options: Some(options) };
    let reply = router.write(Some(address), |link| async move {
        link.objects().put(link.request(request.clone())).await
    });
    Ok(Version(reply.await?.version))
}

async fn put_pieces(
    router: &Router,
    address: &Address,
    source: &mut dyn Source,
    start: u64,
    size: u64,
    options: PutOptions,
) -> Result<Version, Error> {
    let header = Header { key: address.key.clone(), size, options: Some(options) };
    let (mut tries, mut restarts) = (router.tries(Some(address)), 0);
    loop {
        let link = tries.link();
        let attempt = try_pieces(router, &link, header.clone(), source, start).await;
        let (result, read_bytes) = attempt.map_err(|error| tries.end_with(error.into()))?;
        // A node writes nothing for a stream that ends short of its size.
        tries.may_write = read_bytes >= size;
        let Some(result) = result else { return Err(tries.time_out(&link).await) };
        // A try that got under way shows that the cluster was there, so the timeout starts anew.
        if result.is_err() && restarts < MAX_RESTARTS && read_bytes > 4 * MAX_PIECE_BYTES {
            tries.restart_clock();
            restarts += 1;
        }
        if let Some(reply) = tries.judge(&link, result).await? {
            return Ok(Version(reply.version));
        }
    }
}

/// Returns how the call ended, unless it has stalled, and the most bytes that it can have sent.
async fn try_pieces(
    router: &Router,
    link: &Link,
    header: Header,
    source: &mut dyn Source,
    start: u64,
) -> io::Result<(Option<Reply>, u64)> {
    source.seek(SeekFrom::Start(start)).await?;
    let (mut objects, (sender, parts), mut read_bytes) = (link.objects(), mpsc::channel(1), 0);
    let result = tokio::select! {
        result = objects.put_stream(link.request(parts)) => Some(result),
        Err(error) = feed(router, sender, header, source, &mut read_bytes) => return Err(error),
        () = router.until_uploads_stall() => None,
    };
    Ok((result, read_bytes))
}

async fn feed(
    router: &Router,
    mut parts: mpsc::Sender<PutStreamRequest>,
    header: Header,
    source: &mut dyn Source,
    read_bytes: &mut u64,
) -> io::Result<()> {
    /// Few large reads, since each one of a file crosses to another thread.
    const READ_BYTES: u64 = 8 * STREAM_PIECE_BYTES as u64;
    let (size, mut unsent) = (header.size, Bytes::new());
    let mut part = Part::Header(header);
    // A send fails when the call has ended, and then the call has the reason.
    while parts.send(PutStreamRequest { part: Some(part) }).await.is_ok() {
        router.note_uploaded_piece();
        if unsent.is_empty() {
            if *read_bytes == size {
                break;
            }
            unsent = read(source, (size - *read_bytes).min(READ_BYTES)).await?;
            *read_bytes += unsent.len() as u64;
        }
        part = Part::Piece(unsent.split_to(unsent.len().min(STREAM_PIECE_BYTES)));
    }
    Ok(())
}

async fn read(source: &mut dyn Source, length: u64) -> io::Result<Bytes> {
    let mut bytes = vec![0; length as usize];
    source.read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

/// A delete, which is sent when awaited. It returns whether there was an object.
#[must_use = "nothing is deleted until this is awaited"]
pub struct Delete<'a> {
    router: &'a Router,
    address: Result<Address, KeyTooLong>,
    if_version: Option<u64>,
}

impl<'a> Delete<'a> {
    pub(crate) fn new(router: &'a Router, key: &[u8]) -> Self {
        Self { router, address: Address::of(key), if_version: None }
    }

    /// Deletes only if the object has this version. Otherwise fails with [`Error::Conflict`].
    pub fn if_version(self, version: Version) -> Self {
        Self { if_version: Some(version.0), ..self }
    }
}

impl<'a> IntoFuture for Delete<'a> {
    type Output = Result<bool, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { router, address, if_version } = self;
        Box::pin(async move {
            let address = address.checked()?;
            let request = &DeleteRequest {
                key: address.key.clone(),
                if_version,
                request_id: new_request_id(),
            };
            let reply = router.write(Some(&address), |link| async move {
                link.objects().delete(link.request(request.clone())).await
            });
            Ok(reply.await?.existed)
        })
    }
}

pub(crate) fn milliseconds(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

pub(crate) fn new_request_id() -> Bytes {
    Bytes::copy_from_slice(&rand::random::<[u8; 16]>())
}
