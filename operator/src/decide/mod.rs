//! From what should run and what does, to what to do about it. No I/O and no clock.
//!
//! Missing processes start all at once. Processes leave one at a time, and only while enough
//! others are ready: a roll starts each replacement first, so a spec that cannot run stalls it and
//! takes nothing away. A decision follows from the observation alone, so an operator that restarts
//! goes on where it was, and two that act at once choose alike.

mod action;
mod members;
mod observed;

use atoll_placement::MoveReason;

pub use self::action::Action;
pub(crate) use self::members::Members;
use self::members::is_leaving;
use self::observed::digest;
pub use self::observed::{Fit, Health, Observed, Running};
use crate::resolve::Cluster;

/// Decides for one cluster. `observed` is by process name; one name may have both ended and run
/// again. The result is empty when all is as it should be, and while there is nothing to do but wait.
pub fn decide(cluster: &Cluster, observed: &[(String, Observed)]) -> Vec<Action> {
    let sets = Vec::from_iter(cluster.sets.iter().map(|set| Members::of(set, observed)));
    let mut actions = Vec::from_iter(sets.iter().flat_map(Members::clear_away));
    if sets.iter().flat_map(Members::running).any(|(_, process)| process.fit == Fit::Foreign) {
        return actions;
    }
    actions.extend(sets.iter().flat_map(Members::missing).map(Action::Start));
    actions.extend(sets.iter().flat_map(Members::align_eviction));
    let wanted = digest(&cluster.search_keys);
    let differs = |(_, node): &(&str, &Running)| node.search_keys.is_some_and(|own| own != wanted);
    let differing = sets.iter().flat_map(Members::running).find(differs);
    actions.extend(differing.map(|(name, _)| Action::SetSearchKeys(name.into())));

    let is_stopping = |(_, state): &(String, _)| *state == Observed::Stopping { overdue: false };
    if !observed.iter().any(is_stopping) && !actions.iter().any(|a| matches!(a, Action::Stop(_))) {
        actions.extend(change_one(&sets));
    }
    actions
}

/// The next step of a roll or of a scale-in.
fn change_one(sets: &[Members]) -> Vec<Action> {
    // Coordinators roll last. But nodes cannot get ready without one.
    let rolling = sets.iter().filter(|set| set.is_rolling());
    let rolling = rolling.min_by_key(|set| match set.set.is_nodes() {
        false if set.ready() == 0 => 0,
        true if set.set.is_home() => 1,
        true => 2,
        false => 3,
    });
    let mut changing = rolling.into_iter().chain(sets.iter().filter(|set| !set.is_rolling()));
    let leaver = changing.find_map(Members::leaver);

    let nodes = || sets.iter().filter(|set| set.set.is_home()).flat_map(Members::running);
    let staying = || nodes().filter(|(name, _)| leaver.is_none_or(|leaver| leaver.0 != *name));
    let mut actions = Vec::from_iter(
        staying()
            .filter(|(_, node)| is_leaving(node))
            .map(|(name, _)| Action::Restore(name.into())),
    );
    let has_taker = staying().any(|(_, node)| node.health == Health::Ready && node.drain.is_none());
    match leaver {
        Some((name, node)) if node.health == Health::Ready && node.buckets > 0 && has_taker => {
            let reason =
                if node.fit == Fit::Current { MoveReason::ScaleIn } else { MoveReason::Roll };
            actions.extend(node.drain.is_none().then(|| Action::Drain(name.into(), reason)));
        }
        Some((name, _)) if actions.is_empty() => actions.push(Action::Stop(name.into())),
        Some(_) => {}
        None => {
            let full = rolling.filter(|set| set.running().count() == set.wanted());
            actions.extend(full.and_then(|set| set.starters(1).next()).map(Action::Start));
        }
    }
    actions
}

#[cfg(test)]
pub(crate) mod tests;
