//! The `Objects` service of a remote group's member.

use atoll_api::internal::relay_request::Write;
use atoll_api::limits;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::{self, objects_server};
use atoll_runtime::Error;
use futures::{FutureExt, stream};
use tokio::sync::mpsc;
use tonic::{Code, Request, Streaming};

use super::proxy::Caller;
use crate::grpc::api::{Api, Reply};
use crate::grpc::objects::next_part;
use crate::grpc::{reads, watch};
use crate::objects::request_id_or_new;
use crate::remote::RemoteServices;

#[tonic::async_trait]
impl objects_server::Objects for Api<RemoteServices> {
    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<v1::Object> {
        let (caller, request) = Caller::of(request);
        reads::get(&self.0.cache.reader(caller.session, caller.rights), request).await
    }

    type GetStreamStream = reads::Pieces;

    async fn get_stream(&self, request: Request<v1::GetRequest>) -> Reply<Self::GetStreamStream> {
        let (caller, request) = Caller::of(request);
        reads::get_stream(self.0.cache.reader(caller.session, caller.rights), request).await
    }

    async fn stat(&self, request: Request<v1::StatRequest>) -> Reply<v1::ObjectInfo> {
        let (caller, request) = Caller::of(request);
        reads::stat(&self.0.cache.reader(caller.session, caller.rights), request).await
    }

    async fn batch_get(
        &self,
        request: Request<v1::BatchGetRequest>,
    ) -> Reply<v1::BatchGetResponse> {
        self.pass_read(request, |request| async {
            ObjectsClient::new(self.0.link.reads.clone()).batch_get(request).await
        })
        .await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        self.pass_read(request, |request| async {
            ObjectsClient::new(self.0.link.reads.clone()).list(request).await
        })
        .await
    }

    async fn put(&self, request: Request<v1::PutRequest>) -> Reply<v1::PutResponse> {
        let (caller, mut put) = Caller::of(request);
        limits::check_piece(put.value.len()).map_err(Error::from)?;
        let options = put.options.get_or_insert_default();
        options.request_id = request_id_or_new(options.request_id.clone())?;
        let versions =
            self.0.relay.write(Write::Put(put), &caller.session, &caller.rights).await?.versions;
        Ok(v1::PutResponse { version: versions.first().copied().unwrap_or_default() }.into())
    }

    async fn put_stream(
        &self,
        request: Request<Streaming<v1::PutStreamRequest>>,
    ) -> Reply<v1::PutResponse> {
        let (caller, parts) = Caller::of(request);
        let (failures, mut failure) = mpsc::channel(1);
        // A stream that fails ends short of its size, so home writes nothing.
        let parts = stream::unfold((parts, failures), |(mut parts, failures)| async {
            let part = next_part(&mut parts)
                .await
                .unwrap_or_else(|error| failures.try_send(error).ok().and(None));
            Some((v1::PutStreamRequest { part: Some(part?) }, (parts, failures)))
        });
        let mut home = ObjectsClient::new(self.0.link.writes.clone());
        let reply = self.0.link.call_once(home.put_stream(caller.request(parts)).boxed()).await;
        caller.session.raise_floor();
        Ok(reply.map_err(|refusal| failure.try_recv().map_or(refusal, Into::into))?.into())
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<v1::DeleteResponse> {
        let (caller, mut delete) = Caller::of(request);
        delete.request_id = request_id_or_new(delete.request_id)?;
        let existed = self
            .0
            .relay
            .write(Write::Delete(delete), &caller.session, &caller.rights)
            .await?
            .existed;
        Ok(v1::DeleteResponse { existed }.into())
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        let (caller, mut commit) = Caller::of(request);
        limits::check_commit(&commit).map_err(Error::from)?;
        commit.request_id = request_id_or_new(commit.request_id)?;
        let reply =
            self.0.relay.write(Write::Commit(commit), &caller.session, &caller.rights).await;
        if reply.as_ref().err().is_none_or(|refusal| refusal.code() == Code::Aborted) {
            self.0.metrics.count_transaction(reply.is_ok());
        }
        Ok(v1::CommitResponse { versions: reply?.versions }.into())
    }

    type WatchStream = watch::Changes;

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        let ((caller, request), node) = (Caller::of(request), self.0.clone());
        Ok(watch::stream(&self.0.server, caller.rights.clone(), |sink| async move {
            let mut home = ObjectsClient::new(node.link.waits.clone());
            let mut changes = node.link.call_once(home.watch(caller.request(request))).await?;
            while let Some(news) =
                changes.message().await.map_err(|status| node.link.explain(status))?
            {
                caller.session.raise_floor();
                let _ = sink.send(Ok(news)).await;
            }
            Ok(())
        })
        .into())
    }
}
