//! The messages of remote groups.

use std::time::Duration;

use atoll_api::internal::feed_response::Notice;
use atoll_api::internal::feed_response::notice::Kind;
use atoll_api::internal::{self as wire, parcel, update};
use atoll_core::Malformed;
use atoll_placement::NodeId;

use super::{convert_all, copied, required};
use crate::cache::{
    Body, FeedCall, FeedNotice, FeedRenewal, Item, Parcel, Position, Stamp, Update,
};

pub(crate) fn misses_to_wire(group: &str, items: &[Item]) -> wire::Misses {
    wire::Misses { group: group.into(), items: convert_all(items.to_vec()) }
}

impl FeedCall {
    pub(crate) fn into_wire(self, owner: NodeId) -> wire::FeedRequest {
        let Self { member, is_linearizable, applied, at_once, resigns } = self;
        wire::FeedRequest {
            owner: owner.0,
            member: Some(member.into()),
            linearizable: is_linearizable,
            applied: applied.0,
            at_once,
            resigns,
        }
    }
}

impl TryFrom<wire::FeedRequest> for FeedCall {
    type Error = Malformed;

    fn try_from(request: wire::FeedRequest) -> Result<Self, Malformed> {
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

impl From<FeedRenewal> for wire::FeedResponse {
    fn from(FeedRenewal { notices, through, lease, members }: FeedRenewal) -> Self {
        let notice = |notice| Notice {
            kind: Some(match notice {
                FeedNotice::Changed(address) => Kind::Changed(address.into()),
                FeedNotice::Ended(tenancy) => Kind::Ended(tenancy.into()),
                FeedNotice::Below(path) => Kind::Below(path),
            }),
        };
        Self {
            notices: notices.into_iter().map(notice).collect(),
            through: through.0,
            lease_us: lease.as_micros() as u64,
            members: convert_all(members),
        }
    }
}

impl TryFrom<wire::FeedResponse> for FeedRenewal {
    type Error = Malformed;

    fn try_from(reply: wire::FeedResponse) -> Result<Self, Malformed> {
        let notice = |notice: Notice| match notice.kind.ok_or(Malformed("notice"))? {
            Kind::Changed(address) => Ok(FeedNotice::Changed(address.into())),
            Kind::Ended(tenancy) => Ok(FeedNotice::Ended(tenancy.into())),
            Kind::Below(path) => Ok(FeedNotice::Below(super::copied(&path))),
        };
        Ok(Self {
            notices: reply.notices.into_iter().map(notice).collect::<Result<_, _>>()?,
            through: Position(reply.through),
            lease: Duration::from_micros(reply.lease_us),
            members: convert_all(reply.members),
        })
    }
}

impl From<Stamp> for wire::Stamp {
    fn from(Stamp { tenancy, since, through }: Stamp) -> Self {
        Self { tenancy: Some(tenancy.into()), since: since.0, through: through.0 }
    }
}

impl TryFrom<wire::Stamp> for Stamp {
    type Error = Malformed;

    fn try_from(wire::Stamp { tenancy, since, through }: wire::Stamp) -> Result<Self, Malformed> {
        let tenancy = tenancy.ok_or(Malformed("stamp"))?.into();
        Ok(Self { tenancy, since: Position(since), through: Position(through) })
    }
}

impl From<Parcel> for wire::Parcel {
    fn from(Parcel { stamp, body }: Parcel) -> Self {
        let body = match body {
            Body::Page(page) => parcel::Body::Page(page.into()),
            Body::Bare(item, content) => {
                parcel::Body::Bare(parcel::Bare { item: Some(item.into()), content })
            }
        };
        Self { stamp: Some(stamp.into()), body: Some(body) }
    }
}

impl TryFrom<wire::Parcel> for Parcel {
    type Error = Malformed;

    fn try_from(parcel: wire::Parcel) -> Result<Self, Malformed> {
        let body = match parcel.body.ok_or(Malformed("parcel"))? {
            parcel::Body::Page(page) => Body::Page(page.try_into()?),
            parcel::Body::Bare(bare) => Body::Bare(required(bare.item)?, bare.content),
        };
        Ok(Self { stamp: required(parcel.stamp)?, body })
    }
}

impl From<Update> for wire::Update {
    fn from(Update { address, stamp, content }: Update) -> Self {
        let absent = update::Content::Absent(wire::Empty {});
        let content = content.map(|content| content.map_or(absent, update::Content::Record));
        Self { address: Some(address.into()), stamp: Some(stamp.into()), content }
    }
}

impl TryFrom<wire::Update> for Update {
    type Error = Malformed;

    fn try_from(update: wire::Update) -> Result<Self, Malformed> {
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
