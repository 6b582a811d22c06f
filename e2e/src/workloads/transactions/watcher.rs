//! A client that watches one directory of the lists.

use std::collections::HashMap;

use atoll_client::Event;
use tokio::time::timeout;

use super::User;
use super::lists::WATCHED;
use crate::workloads::LEASE;
use crate::workloads::answer;
use crate::workloads::serial::History;

pub(super) async fn run(user: User) -> Vec<Event> {
    let (mut watch, mut events) = (None, Vec::new());
    while !user.site.finishing.is_cancelled() {
        match &mut watch {
            None => watch = answer(user.client.watch(user.site.key(WATCHED)).await),
            Some(watch) => events.extend(timeout(LEASE, watch.next()).await.ok().and_then(answer)),
        }
    }
    events
}

/// A change that came out of order, or was left out with no word of that.
pub(super) fn anomaly(events: &[Event], history: &History) -> Option<String> {
    // For each key, the last version, and whether nothing has been missed since.
    let mut last = HashMap::<_, (u64, bool)>::new();
    for event in events {
        let Event::Put { key, version } = event else {
            last.values_mut().for_each(|(_, is_whole)| *is_whole = false);
            continue;
        };
        let Some((before, is_whole)) = last.insert(key, (version.0, true)) else { continue };
        let mut written =
            history.calls.iter().filter_map(|call| *call.appends.get(str::from_utf8(key).ok()?)?);
        if version.0 <= before
            || (is_whole && written.any(|other| before < other && other < version.0))
        {
            return Some(format!("the watch had {event:?} next after version {before}"));
        }
    }
    None
}
