//! The messages of the cooperative cache.

use atoll_api::internal::{self as wire, list_bequest_response, notice, page};
use atoll_core::Malformed;
use atoll_core::blobs::Chunk;
use atoll_placement::NodeId;
use bytes::Bytes;

use super::{copied, required};
use crate::cache::{Bequeathed, Extent, Grant, Item, Notice, Page, Position};

impl From<Item> for wire::Item {
    fn from(item: Item) -> Self {
        let chunk = |chunk: Chunk| wire::item::Chunk {
            blob: chunk.blob.0.to_vec().into(),
            index: chunk.index,
        };
        Self { address: Some(item.address.into()), chunk: item.chunk.map(chunk) }
    }
}

impl TryFrom<wire::Item> for Item {
    type Error = Malformed;

    fn try_from(item: wire::Item) -> Result<Self, Malformed> {
        let chunk = |chunk: wire::item::Chunk| {
            Ok(Chunk { blob: chunk.blob.try_into()?, index: chunk.index })
        };
        Ok(Self {
            address: item.address.ok_or(Malformed("item"))?.into(),
            chunk: item.chunk.map(chunk).transpose()?,
        })
    }
}

impl From<Page> for wire::Page {
    fn from(Page { id, extent, data, holes }: Page) -> Self {
        let extent = match extent {
            Extent::One => None,
            Extent::Until(key) => Some(page::Extent::UntilKey(key)),
            Extent::RestOfDirectory => Some(page::Extent::RestOfDirectory(wire::Empty {})),
        };
        Self { id: Some(id.into()), extent, data, holes }
    }
}

impl TryFrom<wire::Page> for Page {
    type Error = Malformed;

    fn try_from(page: wire::Page) -> Result<Self, Malformed> {
        let extent = match page.extent {
            None => Extent::One,
            Some(page::Extent::UntilKey(key)) => Extent::Until(copied(&key)),
            Some(page::Extent::RestOfDirectory(_)) => Extent::RestOfDirectory,
        };
        let holes = page.holes.iter().map(copied).collect();
        let page = Self { id: required(page.id)?, extent, data: copied(&page.data), holes };
        if page.is_well_formed() { Ok(page) } else { Err(Malformed("page")) }
    }
}

impl From<Grant> for wire::Grant {
    fn from(Grant { page, position, standing }: Grant) -> Self {
        Self { page: Some(page.into()), position: position.0, standing: Some(standing.into()) }
    }
}

impl TryFrom<wire::Grant> for Grant {
    type Error = Malformed;

    fn try_from(grant: wire::Grant) -> Result<Self, Malformed> {
        Ok(Self {
            page: required(grant.page)?,
            position: Position(grant.position),
            standing: grant.standing.unwrap_or_default().into(),
        })
    }
}

pub(in crate::grpc) fn notice_to_wire((position, notice): (Position, Notice)) -> wire::Notice {
    let kind = match notice {
        Notice::Changed { page, key } => {
            notice::Kind::Changed(notice::Changed { page: Some(page.into()), key })
        }
        Notice::Recall(page) => notice::Kind::Recall(page.into()),
        Notice::RecallRange(range) => notice::Kind::RecallRange(range.into()),
        Notice::Bequeath { range, tenancy } => notice::Kind::Bequeath(notice::Bequeath {
            range: Some(range.into()),
            tenancy: Some(tenancy.into()),
        }),
    };
    wire::Notice { position: position.0, kind: Some(kind) }
}

impl TryFrom<wire::Notice> for Notice {
    type Error = Malformed;

    fn try_from(notice: wire::Notice) -> Result<Self, Malformed> {
        Ok(match notice.kind.ok_or(Malformed("notice"))? {
            notice::Kind::Changed(changed) => {
                Self::Changed { page: required(changed.page)?, key: copied(&changed.key) }
            }
            notice::Kind::Recall(page) => Self::Recall(page.try_into()?),
            notice::Kind::RecallRange(range) => Self::RecallRange(range.into()),
            notice::Kind::Bequeath(notice::Bequeath { range, tenancy }) => Self::Bequeath {
                range: range.unwrap_or_default().into(),
                tenancy: tenancy.unwrap_or_default().into(),
            },
        })
    }
}

impl From<Bequeathed> for list_bequest_response::Line {
    fn from(Bequeathed { page, extent, holder }: Bequeathed) -> Self {
        let page = Page { id: page, extent, data: Bytes::new(), holes: Vec::new() };
        Self { page: Some(page.into()), holder: holder.0 }
    }
}

impl TryFrom<list_bequest_response::Line> for Bequeathed {
    type Error = Malformed;

    fn try_from(line: list_bequest_response::Line) -> Result<Self, Malformed> {
        let Page { id, extent, .. } = required(line.page)?;
        Ok(Self { page: id, extent, holder: NodeId(line.holder) })
    }
}
