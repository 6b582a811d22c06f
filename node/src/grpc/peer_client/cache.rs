//! The calls of the cooperative cache.

use std::time::Duration;

use async_trait::async_trait;
use atoll_api::internal as wire;
use atoll_api::internal::fetch_response::Answer;
use atoll_core::Malformed;
use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use atoll_runtime::Error;

use super::{Peer, client};
use crate::cache::{
    Bequeathed, Counterpart, Fetched, Follow, Grant, Item, Lent, Located, Offer, Page, Position,
    Release, Renewal, Source,
};
use crate::grpc::wire::{convert_all, optional, try_convert_all};

#[async_trait]
impl Counterpart for Peer {
    async fn fetch(&self, item: &Item, keep: bool) -> Result<Fetched, Error> {
        let request = self.request(wire::FetchRequest {
            holder: self.caller.0,
            item: Some(item.clone().into()),
            keep,
        });
        let reply = self.reply(client(&self.reads).fetch(request).await).await?;
        let grant: Option<Grant> = optional(reply.grant)?;
        let content = match reply.answer {
            None => None,
            Some(Answer::Content(content)) => Some(content),
            Some(Answer::InGrant(_)) => {
                grant.as_ref().and_then(|grant| grant.page.get(item)).ok_or(Malformed("grant"))?
            }
        };
        Ok(Fetched {
            content,
            source: if reply.from_volume { Source::Volume } else { Source::Peer },
            grant,
        })
    }

    async fn locate(&self, addresses: Vec<Address>) -> Result<Located, Error> {
        let request = self.request(wire::LocateRequest { addresses: convert_all(addresses) });
        let reply = self.reply(client(&self.jobs).locate(request).await).await?;
        Ok(Located { holders: reply.holders.into_iter().map(NodeId).collect(), jobs: reply.jobs })
    }

    async fn follow(&self, Follow { applied, offer, dropped }: Follow) -> Result<Renewal, Error> {
        let request = wire::FollowRequest {
            holder: self.caller.0,
            applied: applied.0,
            offer: Some(offer.into()),
            dropped: convert_all(dropped),
        };
        let reply = self.reply(client(&self.upkeep).follow(self.request(request)).await).await?;
        let notices = reply
            .notices
            .into_iter()
            .map(|notice| Ok((Position(notice.position), notice.try_into()?)));
        Ok(Renewal {
            notices: notices.collect::<Result<_, Malformed>>()?,
            lease: Duration::from_micros(reply.lease_us),
        })
    }

    async fn release(&self, report: Release) -> Result<Vec<usize>, Error> {
        let request = self.request(wire::ReleaseRequest {
            holder: self.caller.0,
            leaving: convert_all(report.leaving),
            dropped: convert_all(report.dropped),
            eviction: wire::Eviction::from(report.eviction).into(),
        });
        let reply = self.reply(client(&self.upkeep).release(request).await).await?;
        Ok(reply.kept.into_iter().map(|index| index as usize).collect())
    }

    async fn resign(&self) -> Result<(), Error> {
        let request = self.request(wire::ResignRequest { holder: self.caller.0 });
        self.reply(client(&self.upkeep).resign(request).await).await.map(drop)
    }

    async fn lend(&self, page: &Item) -> Result<Option<Lent>, Error> {
        let request = self
            .request(wire::LendRequest { manager: self.caller.0, page: Some(page.clone().into()) });
        let reply = self.reply(client(&self.upkeep).lend(request).await).await?;
        Ok(optional(reply.page)?.map(|page| Lent { page, uses: reply.uses }))
    }

    async fn adopt(&self, grant: Grant) -> Result<Offer, Error> {
        let request =
            self.request(wire::AdoptRequest { manager: self.caller.0, grant: Some(grant.into()) });
        let reply = self.reply(client(&self.upkeep).adopt(request).await).await?;
        Ok(reply.offer.unwrap_or_default().into())
    }

    async fn list_bequest(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Result<Vec<Bequeathed>, Error> {
        let request = self.request(wire::ListBequestRequest {
            tenancy: Some(tenancy.into()),
            range: Some(range.clone().into()),
            after: after.cloned().map(Into::into),
        });
        Ok(try_convert_all(
            self.reply(client(&self.upkeep).list_bequest(request).await).await?.lines,
        )?)
    }

    async fn claim(&self, page: &Item, tenancy: Tenancy) -> Result<Option<Page>, Error> {
        let request = self.request(wire::ClaimRequest {
            tenancy: Some(tenancy.into()),
            page: Some(page.clone().into()),
        });
        Ok(optional(self.reply(client(&self.upkeep).claim(request).await).await?.page)?)
    }
}
