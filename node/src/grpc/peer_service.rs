//! One node's answers to another.

use atoll_api::bad_message;
use atoll_api::internal::fetch_response::Answer;
use atoll_api::internal::{self as wire, peer_server};
use atoll_api::v1::BatchGetRequest;
use atoll_cache::{Fetched, Follow, Item, Lent, Located, Position, Release, Source};
use atoll_core::{Malformed, stored};
use atoll_engine::locks::LockState;
use atoll_placement::{Address, Listing, NodeId, Role};
use tonic::{Request, Response};

use super::api::{Api, Reply, address};
use crate::objects::Objects;
use crate::owner::{
    check_listed_at, examine, marks, rules_at, scan, sweep, take_lock_step, version_or_token,
};
use crate::services::Services;
use crate::transport::{
    Interest, IntoWire, all_from_wire, all_into_wire, convert_all, listed_role, lock_from_wire,
    notice_to_wire, offer_from_wire, optional, part_from_wire, policy_of, required, role_from_wire,
    step_from_wire, verdict_to_wire, write_from_wire,
};

#[tonic::async_trait]
impl peer_server::Peer for Api<Services> {
    async fn write(&self, request: Request<wire::WriteRequest>) -> Reply<stored::Outcome> {
        let write = write_from_wire(self.as_owner(request).await?).map_err(bad_message)?;
        Ok(Response::new(self.0.owner.writer.write(write).await?.into()))
    }

    async fn scan(&self, request: Request<wire::ScanRequest>) -> Reply<wire::ScanResponse> {
        let request = self.as_owner(request).await?;
        let role = listed_role(request.directories);
        let listing = Listing::of(request.directory, request.recursive, role);
        let (range, limit) = (request.range.unwrap_or_default().into(), request.limit as usize);
        let listed =
            scan(&self.0.owner.buckets, &listing, range, limit, request.search_key.as_ref())
                .await?;
        Ok(wire::ScanResponse { objects: listed.objects, next: listed.next.map(Into::into) }.into())
    }

    async fn hold(&self, request: Request<wire::HoldRequest>) -> Reply<wire::Verdict> {
        let verdict = match part_from_wire(self.as_owner(request).await?).map_err(bad_message)? {
            (Some(id), part) => self.0.owner.participant.hold(id, part).await,
            (None, whole) => self.0.owner.participant.commit_alone(whole).await,
        };
        Ok(Response::new(verdict_to_wire(verdict?)))
    }

    async fn advance(
        &self,
        request: Request<wire::AdvanceRequest>,
    ) -> Reply<wire::AdvanceResponse> {
        let (id, step) = step_from_wire(request.into_inner()).map_err(bad_message)?;
        Ok(wire::AdvanceResponse {
            outcomes: convert_all(self.0.owner.participant.advance(id, step).await?),
        }
        .into())
    }

    async fn remember(&self, request: Request<wire::Note>) -> Reply<wire::Note> {
        let wire::Note { address, id, note } = self.as_owner(request).await?;
        let address = address.ok_or(Malformed("note")).map_err(bad_message)?.into();
        let note = self.0.owner.writer.remember(&address, &id, note).await?;
        Ok(wire::Note { note, ..wire::Note::default() }.into())
    }

    async fn lock(&self, request: Request<wire::LockRequest>) -> Reply<wire::LockResponse> {
        let (address, step) = lock_from_wire(self.as_owner(request).await?).map_err(bad_message)?;
        let LockState { token, queue } =
            take_lock_step(&self.0.owner.buckets, &address, &step).await?;
        Ok(wire::LockResponse { token, queue }.into())
    }

    async fn changes(
        &self,
        request: Request<wire::ChangesRequest>,
    ) -> Reply<wire::ChangesResponse> {
        let wire::ChangesRequest {
            tenancy,
            range,
            directory,
            recursive,
            after,
            search_key,
            at_once,
        } = self.as_owner(request).await?;
        let listing = &Listing::of(directory, recursive, Role::Object);
        let interest = Interest { listing, search_key: search_key.as_ref(), is_hurried: at_once };
        let (tenancy, range) =
            (tenancy.unwrap_or_default().into(), range.unwrap_or_default().into());
        Ok(Response::new(
            self.0
                .owner
                .watchers
                .changes(tenancy, &range, interest, optional(after).map_err(bad_message)?)
                .await?
                .into(),
        ))
    }

    async fn examine(
        &self,
        request: Request<wire::ExamineRequest>,
    ) -> Reply<wire::ExamineResponse> {
        let request = self.as_owner(request).await?;
        let (role, range) = (role_from_wire(request.role()), request.range.unwrap_or_default());
        Ok(Response::new(
            examine(&self.0.owner.buckets, role, range.into(), request.limit as usize)
                .await?
                .into(),
        ))
    }

    async fn sweep(&self, request: Request<wire::AddressRange>) -> Reply<wire::SweepResponse> {
        let next = sweep(&self.0.owner, self.as_owner(request).await?.into()).await?;
        Ok(wire::SweepResponse { next: next.map(Into::into) }.into())
    }

    async fn watch_key(&self, request: Request<stored::Address>) -> Reply<wire::WatchKeyResponse> {
        let address = self.as_owner(request).await?.into();
        let version = version_or_token(&self.0.owner.buckets, &address).await?;
        Ok(wire::WatchKeyResponse { version }.into())
    }

    async fn get_rules(
        &self,
        request: Request<wire::GetRulesRequest>,
    ) -> Reply<wire::GetRulesResponse> {
        let wire::GetRulesRequest { address, known_generation } = self.as_owner(request).await?;
        let rules = rules_at(&self.0.owner.buckets, &address.unwrap_or_default().into()).await?;
        let rules = (rules.generation > known_generation).then(|| (&*rules).into());
        Ok(wire::GetRulesResponse { rules }.into())
    }

    async fn check_listed(&self, request: Request<wire::CheckListedRequest>) -> Reply<wire::Empty> {
        let wire::CheckListedRequest { address, path } = self.as_owner(request).await?;
        check_listed_at(&self.0.owner.buckets, &address.unwrap_or_default().into(), path).await?;
        Ok(wire::Empty {}.into())
    }

    async fn marks(&self, request: Request<wire::MarksRequest>) -> Reply<wire::MarksResponse> {
        let wire::MarksRequest { search_key, ranges } = self.as_owner(request).await?;
        let key = search_key.ok_or(Malformed("search key")).map_err(bad_message)?;
        Ok(wire::MarksResponse {
            commits: marks(&self.0.owner.buckets, &key, &convert_all(ranges)).await?,
        }
        .into())
    }

    async fn gather(&self, request: Request<wire::GatherRequest>) -> Reply<wire::GatherResponse> {
        let wire::GatherRequest { query, search_key, keys } = request.into_inner();
        let (query, key) = query.zip(search_key).ok_or(Malformed("query")).map_err(bad_message)?;
        let gathered = self.0.objects.gatherer.gather_here(&query, &key, &keys).await?;
        Ok(wire::GatherResponse {
            jobs: self.0.cache.affinity.jobs.at(self.0.id()),
            ..gathered.into()
        }
        .into())
    }

    async fn snapshot(&self, request: Request<BatchGetRequest>) -> Reply<wire::SnapshotResponse> {
        let keys = request.into_inner().keys;
        let addresses = keys.iter().map(|key| address(key)).collect::<Result<Vec<_>, _>>()?;
        let Objects { gatherer, reader, .. } = &self.0.objects;
        let entries = convert_all(gatherer.snapshot_here(reader, &addresses).await?);
        Ok(wire::SnapshotResponse { entries, jobs: self.0.cache.affinity.jobs.at(self.0.id()) }
            .into())
    }

    async fn locate(&self, request: Request<wire::LocateRequest>) -> Reply<wire::LocateResponse> {
        let addresses: Vec<Address> = convert_all(request.into_inner().addresses);
        let Located { holders, jobs } = self.0.cache.affinity.locate(&addresses);
        Ok(wire::LocateResponse { holders: holders.iter().map(|node| node.0).collect(), jobs }
            .into())
    }

    async fn fetch(&self, request: Request<wire::FetchRequest>) -> Reply<wire::FetchResponse> {
        let request = self.as_owner(request).await?;
        let item: Item = required(request.item).map_err(bad_message)?;
        let Fetched { content, source, grant } =
            self.0.cache.loader.fetch(NodeId(request.holder), &item, request.keep).await?;
        let answer = match grant.as_ref().and_then(|grant| grant.page.get(&item)) {
            Some(_) => Some(Answer::InGrant(wire::Empty {})),
            None => content.map(Answer::Content),
        };
        Ok(wire::FetchResponse {
            answer,
            grant: grant.map(IntoWire::into_wire),
            from_volume: source == Source::Volume,
        }
        .into())
    }

    async fn follow(&self, request: Request<wire::FollowRequest>) -> Reply<wire::FollowResponse> {
        let wire::FollowRequest { holder, applied, offer, dropped } = request.into_inner();
        let call = Follow {
            applied: Position(applied),
            offer: offer_from_wire(offer.unwrap_or_default()),
            dropped: all_from_wire(dropped).map_err(bad_message)?,
        };
        let renewal = self.0.cache.manager.follow(NodeId(holder), call).await;
        let notices = renewal.notices.into_iter().map(notice_to_wire).collect();
        Ok(wire::FollowResponse { notices, lease_us: renewal.lease.as_micros() as u64 }.into())
    }

    async fn release(
        &self,
        request: Request<wire::ReleaseRequest>,
    ) -> Reply<wire::ReleaseResponse> {
        let request = request.into_inner();
        let report = Release {
            policy: policy_of(request.eviction().into()),
            leaving: all_from_wire(request.leaving).map_err(bad_message)?,
            dropped: all_from_wire(request.dropped).map_err(bad_message)?,
        };
        let kept = self.0.cache.loader.release(NodeId(request.holder), report).await;
        Ok(wire::ReleaseResponse { kept: kept.into_iter().map(|index| index as u32).collect() }
            .into())
    }

    async fn resign(&self, request: Request<wire::ResignRequest>) -> Reply<wire::Empty> {
        self.0.cache.manager.dismiss(NodeId(request.into_inner().holder));
        Ok(wire::Empty {}.into())
    }

    async fn lend(&self, request: Request<wire::LendRequest>) -> Reply<wire::LendResponse> {
        let wire::LendRequest { manager, page } = request.into_inner();
        let lent = self.0.cache.lend(NodeId(manager), &required(page).map_err(bad_message)?);
        let reply = |Lent { page, uses }| wire::LendResponse { page: Some(page.into_wire()), uses };
        Ok(lent.map(reply).unwrap_or_default().into())
    }

    async fn nudge(&self, request: Request<wire::Empty>) -> Reply<wire::Empty> {
        Ok(self.as_owner(request).await?.into())
    }

    async fn list_bequest(
        &self,
        request: Request<wire::ListBequestRequest>,
    ) -> Reply<wire::ListBequestResponse> {
        let wire::ListBequestRequest { tenancy, range, after } = request.into_inner();
        let (tenancy, range) =
            (tenancy.unwrap_or_default().into(), range.unwrap_or_default().into());
        let lines = self.0.cache.hand_over.list_bequest(
            tenancy,
            &range,
            optional(after).map_err(bad_message)?.as_ref(),
        );
        Ok(wire::ListBequestResponse { lines: all_into_wire(lines) }.into())
    }

    async fn claim(&self, request: Request<wire::ClaimRequest>) -> Reply<wire::LendResponse> {
        let wire::ClaimRequest { tenancy, page } = request.into_inner();
        let page = self
            .0
            .cache
            .surrender(&required(page).map_err(bad_message)?, tenancy.unwrap_or_default().into());
        Ok(wire::LendResponse { page: page.map(IntoWire::into_wire), uses: 0 }.into())
    }

    async fn adopt(&self, request: Request<wire::AdoptRequest>) -> Reply<wire::AdoptResponse> {
        let wire::AdoptRequest { manager, grant } = request.into_inner();
        let offer = self.0.cache.adopt(NodeId(manager), required(grant).map_err(bad_message)?);
        Ok(wire::AdoptResponse { offer: Some(offer.into_wire()) }.into())
    }
}
