//! Reads of one object.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use atoll_api::v1::{GetRequest, StatRequest};
use atoll_placement::Address;
use tonic::{Code, Response};

use crate::error::{Checked, found};
use crate::routing::{Link, Router};
use crate::{Download, Error, Object, ObjectInfo};

pub(crate) async fn get(
    router: &Router,
    key: &[u8],
    range: impl RangeBounds<u64>,
) -> Result<Option<Object>, Error> {
    let (address, request) = get_request(key, range)?;
    Ok(read(router, address, request).await?.0)
}

/// Reads an object. `with_neighbours` also asks for the other objects of its cached page, which cost
/// the node nothing more.
pub(crate) async fn get_near(
    router: &Router,
    key: &[u8],
    with_neighbours: bool,
) -> Result<(Option<Object>, Vec<Object>), Error> {
    let (address, request) = get_request(key, ..)?;
    read(router, address, GetRequest { with_neighbours, ..request }).await
}

async fn read(
    router: &Router,
    address: Address,
    request: GetRequest,
) -> Result<(Option<Object>, Vec<Object>), Error> {
    loop {
        match try_to_read(router, &address, &request).await {
            // The object was replaced meanwhile. The caller has seen none of it, so start again.
            Err(Error::Interrupted(_)) => {}
            result => return result,
        }
    }
}

async fn try_to_read(
    router: &Router,
    address: &Address,
    request: &GetRequest,
) -> Result<(Option<Object>, Vec<Object>), Error> {
    // Unset if the value is too large for one reply.
    let get = async |link: Arc<Link>| match link.objects().get(link.request(request.clone())).await
    {
        Err(status) if status.code() == Code::OutOfRange => Ok(Response::new(None)),
        result => Ok(found(result)?.map(Some)),
    };
    if let Some(mut object) = router.call(Some(address), get).await? {
        let neighbours = object.iter_mut().flat_map(|object| object.neighbours.drain(..));
        let neighbours = neighbours.map(Object::from_wire).collect();
        return Ok((object.map(Object::from_wire), neighbours));
    }
    match Download::start(router.clone(), address.clone(), request.clone()).await? {
        Some(download) => Ok((Some(download.into_object().await?), Vec::new())),
        None => Ok((None, Vec::new())),
    }
}

pub(crate) async fn download(
    router: &Router,
    key: &[u8],
    range: impl RangeBounds<u64>,
) -> Result<Option<Download>, Error> {
    let (address, request) = get_request(key, range)?;
    Download::start(router.clone(), address, request).await
}

/// With `no_follow`, a link is described itself.
pub(crate) async fn stat(
    router: &Router,
    key: &[u8],
    no_follow: bool,
) -> Result<Option<ObjectInfo>, Error> {
    let address = Address::of(key).checked()?;
    let key = &address.key;
    let info = router.call(Some(&address), |link| async move {
        found(link.objects().stat(link.request(StatRequest { key: key.clone(), no_follow })).await)
    });
    Ok(info.await?.map(ObjectInfo::from_wire))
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
