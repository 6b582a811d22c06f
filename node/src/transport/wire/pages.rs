//! The messages of the cooperative cache.

use atoll_api::internal::{self as wire, list_bequest_response, notice, page};
use atoll_cache::{Bequeathed, Extent, Grant, Item, Notice, Page, Position};
use atoll_core::Malformed;
use atoll_core::blobs::Chunk;
use atoll_placement::NodeId;
use bytes::Bytes;

use super::convert::{FromWire, IntoWire, copied, required};
use super::eviction::standing_from_wire;

impl IntoWire for Item {
    type Message = wire::Item;

    fn into_wire(self) -> wire::Item {
        let chunk = |chunk: Chunk| wire::item::Chunk {
            blob: chunk.blob.0.to_vec().into(),
            index: chunk.index,
        };
        wire::Item { address: Some(self.address.into()), chunk: self.chunk.map(chunk) }
    }
}

impl FromWire<wire::Item> for Item {
    fn from_wire(item: wire::Item) -> Result<Self, Malformed> {
        let chunk = |chunk: wire::item::Chunk| {
            Ok(Chunk { blob: chunk.blob.try_into()?, index: chunk.index })
        };
        Ok(Self {
            address: item.address.ok_or(Malformed("item"))?.into(),
            chunk: item.chunk.map(chunk).transpose()?,
        })
    }
}

impl IntoWire for Page {
    type Message = wire::Page;

    fn into_wire(self) -> wire::Page {
        let Self { id, extent, data, holes } = self;
        let extent = match extent {
            Extent::One => None,
            Extent::Until(key) => Some(page::Extent::UntilKey(key)),
            Extent::RestOfDirectory => Some(page::Extent::RestOfDirectory(wire::Empty {})),
        };
        wire::Page { id: Some(id.into_wire()), extent, data, holes }
    }
}

impl FromWire<wire::Page> for Page {
    fn from_wire(page: wire::Page) -> Result<Self, Malformed> {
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

impl IntoWire for Grant {
    type Message = wire::Grant;

    fn into_wire(self) -> wire::Grant {
        let Self { page, position, standing } = self;
        wire::Grant {
            page: Some(page.into_wire()),
            position: position.0,
            standing: Some(standing.into_wire()),
        }
    }
}

impl FromWire<wire::Grant> for Grant {
    fn from_wire(grant: wire::Grant) -> Result<Self, Malformed> {
        Ok(Self {
            page: required(grant.page)?,
            position: Position(grant.position),
            standing: standing_from_wire(grant.standing.unwrap_or_default()),
        })
    }
}

pub(crate) fn notice_to_wire((position, notice): (Position, Notice)) -> wire::Notice {
    let kind = match notice {
        Notice::Changed { page, key } => {
            notice::Kind::Changed(notice::Changed { page: Some(page.into_wire()), key })
        }
        Notice::Recall(page) => notice::Kind::Recall(page.into_wire()),
        Notice::RecallRange(range) => notice::Kind::RecallRange(range.into()),
        Notice::Bequeath { range, tenancy } => notice::Kind::Bequeath(notice::Bequeath {
            range: Some(range.into()),
            tenancy: Some(tenancy.into()),
        }),
    };
    wire::Notice { position: position.0, kind: Some(kind) }
}

impl FromWire<wire::Notice> for Notice {
    fn from_wire(notice: wire::Notice) -> Result<Self, Malformed> {
        Ok(match notice.kind.ok_or(Malformed("notice"))? {
            notice::Kind::Changed(changed) => {
                Self::Changed { page: required(changed.page)?, key: copied(&changed.key) }
            }
            notice::Kind::Recall(page) => Self::Recall(Item::from_wire(page)?),
            notice::Kind::RecallRange(range) => Self::RecallRange(range.into()),
            notice::Kind::Bequeath(notice::Bequeath { range, tenancy }) => Self::Bequeath {
                range: range.unwrap_or_default().into(),
                tenancy: tenancy.unwrap_or_default().into(),
            },
        })
    }
}

impl IntoWire for Bequeathed {
    type Message = list_bequest_response::Line;

    fn into_wire(self) -> list_bequest_response::Line {
        let Self { page, extent, holder } = self;
        let page = Page { id: page, extent, data: Bytes::new(), holes: Vec::new() };
        list_bequest_response::Line { page: Some(page.into_wire()), holder: holder.0 }
    }
}

impl FromWire<list_bequest_response::Line> for Bequeathed {
    fn from_wire(line: list_bequest_response::Line) -> Result<Self, Malformed> {
        let Page { id, extent, .. } = required(line.page)?;
        Ok(Self { page: id, extent, holder: NodeId(line.holder) })
    }
}
