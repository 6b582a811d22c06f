//! How a member has Redis commands run at home.

use atoll_api::internal::home_client::HomeClient;
use atoll_engine::batch::Trial;
use atoll_resp::Replies;
use atoll_runtime::Error;
use atoll_server::Session;
use atoll_server::access::Rights;

use super::RemoteNode;
use crate::transport::{MAX_PEER_MESSAGE_BYTES, Work, trial_from_wire};

impl RemoteNode {
    /// Returns no replies if a watched key has changed.
    pub(crate) async fn execute(
        &self,
        work: &Work,
        session: &Session,
        rights: &Rights,
    ) -> Result<Option<Replies>, Error> {
        let relay = async || {
            let home = HomeClient::new(self.link.writes.clone());
            let mut request = self.credentials.request(work.into());
            rights.attach(&mut request);
            home.max_decoding_message_size(MAX_PEER_MESSAGE_BYTES).execute(request).await
        };
        let refusal = |status| Error::from_peer("home", &status);
        let reply = match work {
            Work::Batch(batch) if !batch.writes() => self.link.call(&relay).await.map_err(refusal),
            // Home keeps no receipt for the link, so a write crosses it once.
            _ => self.link.call_once(relay()).await.map_err(|status| refusal(status).of_write()),
        };
        session.raise_floor();
        Ok(match trial_from_wire(reply?)? {
            Trial::Replied(replies) => Some(replies),
            Trial::Interrupted | Trial::Declined => None,
        })
    }
}
