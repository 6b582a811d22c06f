//! The messages of remote groups.

use std::time::Duration;

use atoll_api::internal::feed_response::Notice;
use atoll_api::internal::feed_response::notice::Kind;
use atoll_api::internal::{self as wire, parcel, update};
use atoll_cache::{
    Body, FeedCall, FeedNotice, FeedRenewal, Item, Page, Parcel, Position, Stamp, Update,
};
use atoll_core::Malformed;
use atoll_placement::NodeId;

use super::convert::{FromWire, IntoWire, all_into_wire, convert_all, copied, required};

pub(crate) fn misses_to_wire(group: &str, items: &[Item]) -> wire::Misses {
    wire::Misses { group: group.into(), items: all_into_wire(items.to_vec()) }
}

pub(crate) fn feed_call_to_wire(call: FeedCall, owner: NodeId) -> wire::FeedRequest {
    let FeedCall { member, is_linearizable, applied, at_once, resigns } = call;
    wire::FeedRequest {
        owner: owner.0,
        member: Some(member.into()),
        linearizable: is_linearizable,
        applied: applied.0,
        at_once,
        resigns,
    }
}

impl FromWire<wire::FeedRequest> for FeedCall {
    fn from_wire(request: wire::FeedRequest) -> Result<Self, Malformed> {
        let wire::FeedRequest { member, linearizable, applied, at_once, resigns, .. } = request;
        let member = member.ok_or(Malformed("member"))?.into();
        Ok(Self {
            member,
            is_linearizable: linearizable,
            applied: Position(applied),
            at_once,
            resigns,
        })
    }
}

impl IntoWire for FeedRenewal {
    type Message = wire::FeedResponse;

    fn into_wire(self) -> wire::FeedResponse {
        let Self { notices, through, lease, members } = self;
        let notice = |notice| Notice {
            kind: Some(match notice {
                FeedNotice::Changed(address) => Kind::Changed(address.into()),
                FeedNotice::Ended(tenancy) => Kind::Ended(tenancy.into()),
                FeedNotice::Below(path) => Kind::Below(path),
            }),
        };
        wire::FeedResponse {
            notices: notices.into_iter().map(notice).collect(),
            through: through.0,
            lease_us: lease.as_micros() as u64,
            members: convert_all(members),
        }
    }
}

impl FromWire<wire::FeedResponse> for FeedRenewal {
    fn from_wire(reply: wire::FeedResponse) -> Result<Self, Malformed> {
        let notice = |notice: Notice| match notice.kind.ok_or(Malformed("notice"))? {
            Kind::Changed(address) => Ok(FeedNotice::Changed(address.into())),
            Kind::Ended(tenancy) => Ok(FeedNotice::Ended(tenancy.into())),
            Kind::Below(path) => Ok(FeedNotice::Below(copied(&path))),
        };
        Ok(Self {
            notices: reply.notices.into_iter().map(notice).collect::<Result<_, _>>()?,
            through: Position(reply.through),
            lease: Duration::from_micros(reply.lease_us),
            members: convert_all(reply.members),
        })
    }
}

impl IntoWire for Stamp {
    type Message = wire::Stamp;

    fn into_wire(self) -> wire::Stamp {
        let Self { tenancy, since, through } = self;
        wire::Stamp { tenancy: Some(tenancy.into()), since: since.0, through: through.0 }
    }
}

impl FromWire<wire::Stamp> for Stamp {
    fn from_wire(wire::Stamp { tenancy, since, through }: wire::Stamp) -> Result<Self, Malformed> {
        let tenancy = tenancy.ok_or(Malformed("stamp"))?.into();
        Ok(Self { tenancy, since: Position(since), through: Position(through) })
    }
}

impl IntoWire for Parcel {
    type Message = wire::Parcel;

    fn into_wire(self) -> wire::Parcel {
        let Self { stamp, body } = self;
        let body = match body {
            Body::Page(page) => parcel::Body::Page(page.into_wire()),
            Body::Bare(item, content) => {
                parcel::Body::Bare(parcel::Bare { item: Some(item.into_wire()), content })
            }
        };
        wire::Parcel { stamp: Some(stamp.into_wire()), body: Some(body) }
    }
}

impl FromWire<wire::Parcel> for Parcel {
    fn from_wire(parcel: wire::Parcel) -> Result<Self, Malformed> {
        let body = match parcel.body.ok_or(Malformed("parcel"))? {
            parcel::Body::Page(page) => Body::Page(Page::from_wire(page)?),
            parcel::Body::Bare(bare) => Body::Bare(required(bare.item)?, bare.content),
        };
        Ok(Self { stamp: required(parcel.stamp)?, body })
    }
}

impl IntoWire for Update {
    type Message = wire::Update;

    fn into_wire(self) -> wire::Update {
        let Self { address, stamp, content } = self;
        let absent = update::Content::Absent(wire::Empty {});
        let content = content.map(|content| content.map_or(absent, update::Content::Record));
        wire::Update { address: Some(address.into()), stamp: Some(stamp.into_wire()), content }
    }
}

impl FromWire<wire::Update> for Update {
    fn from_wire(update: wire::Update) -> Result<Self, Malformed> {
        let content = update.content.map(|content| match content {
            update::Content::Record(record) => Some(copied(&record)),
            update::Content::Absent(_) => None,
        });
        Ok(Self {
            address: update.address.ok_or(Malformed("update"))?.into(),
            stamp: required(update.stamp)?,
            content,
        })
    }
}
