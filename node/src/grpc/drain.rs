//! Carries a user's request to drain a node to that node.

use atoll_api::internal::SetDrainRequest;
use atoll_api::internal::node_client::NodeClient;
use atoll_placement::{Member, MoveReason};
use atoll_runtime::Error;
use futures::future::join_all;

use crate::services::Services;

/// Returns how many buckets the node named `name` still has.
pub(super) async fn drain(node: &Services, name: &str, undo: bool) -> Result<u32, Error> {
    node.router.tables.catch_up(u64::MAX).await?;
    let (table, control) = (node.router.tables.current(), &node.control);
    let (named, others): (Vec<_>, Vec<_>) =
        table.members.iter().partition(|member| member.contact.name == name);
    let Some(member) = named.first() else {
        if node.cache.manager.remote_members().iter().any(|member| member.contact.name == name) {
            return Err(Error::Invalid(format!(
                "`{name}` is in a remote group, and owns no buckets"
            )));
        }
        let names = Vec::from_iter(others.iter().map(|member| member.contact.name.as_str()));
        let names = names.join("`, `");
        return Err(Error::Invalid(format!("there is no node named `{name}`, only `{names}`")));
    };
    if !undo {
        check_takers(node, name, &others).await?;
    }

    let channel =
        control.channel(&member.contact).map_err(|e| Error::Unavailable(e.to_string()))?;
    let request = SetDrainRequest::new(member.id, (!undo).then_some(MoveReason::Drain));
    let reply = NodeClient::new(channel).set_drain(control.request(request)).await;
    Ok(reply.map_err(|status| Error::from_peer(name, &status))?.into_inner().buckets)
}

async fn check_takers(node: &Services, name: &str, others: &[&Member]) -> Result<(), Error> {
    let answers = others.iter().map(|other| node.control.inspect(&other.contact, other.id.0));
    let answers = join_all(answers).await;
    if answers.iter().all(|answer| answer.as_ref().is_ok_and(|answer| answer.drain.is_some())) {
        return Err(Error::Invalid(format!(
            "no other node can take the buckets of {name}; add one, or undo another drain"
        )));
    }
    if !answers.iter().flatten().any(|answer| answer.drain.is_none() && answer.sees_leader) {
        return Err(Error::Unavailable(
            "a drain needs a coordinator that leads, and another node that it hears".into(),
        ));
    }
    Ok(())
}
