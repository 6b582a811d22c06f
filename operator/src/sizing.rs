//! What the operator tells the planner, and which of its steps it takes. No I/O and no clock.
//!
//! The leading coordinator knows the load, and so proposes. Only the operator knows the pods, and
//! so decides. It takes a step only when the one before has had its effect.

use atoll_api::internal::Policy;
use atoll_api::internal::policy::Group;
use atoll_api::resources::Access;
use atoll_api::v1::plan_response::{Step, step};
use atoll_api::v1::{Move, PlanResponse};
use atoll_placement::MoveReason;
use atoll_runtime::budget::Budget;

use crate::decide::{Members, Observed};
use crate::resolve::{Cluster, ProcessSet, Role};

/// A step for a back end to take, and the reason for it in words.
#[derive(Clone, Debug, PartialEq)]
pub struct Measure {
    /// What to do.
    pub action: Action,
    /// Why.
    pub why: String,
}

/// What a measure does.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Have this many nodes beyond a group's `replicas`. [`crate::decide`] does the rest.
    SetAdded {
        /// The group's name.
        group: String,
        /// The new number.
        added: u32,
    },
    /// Move ranges off a node.
    Migrate {
        /// The node's name.
        source: String,
        /// The cause.
        reason: MoveReason,
        /// The ranges.
        moves: Vec<Move>,
    },
}

/// The cluster's settings, and how each of its groups could change.
pub fn policy(cluster: &Cluster, observed: &[(String, Observed)]) -> Policy {
    let group = |set: &ProcessSet| {
        let Role::Node { memory, cache_size, access, .. } = set.role else { return None };
        let members = Members::of(set, observed);
        let leaver = members.first_to_leave().filter(|_| set.added > 0);
        Some(Group {
            name: set.resource.clone(),
            general: access == Access::General,
            capacity_bytes: Budget::new(memory, cache_size).ok()?.capacity_bytes(),
            spare: set.max_replicas - set.wanted(),
            removable: leaver.map(|(name, _)| name.to_owned()),
            lacks_pods: members.ready() < set.wanted() as usize,
        })
    };
    Policy { groups: cluster.sets.iter().filter_map(group).collect(), ..cluster.policy.clone() }
}

/// The steps of a plan that can be taken now. No earlier migration may be under way.
pub fn choose(
    cluster: &Cluster,
    observed: &[(String, Observed)],
    plan: PlanResponse,
) -> Vec<Measure> {
    let group = |name: &str| cluster.sets.iter().find(|set| set.is_nodes() && set.resource == name);
    let groups =
        || cluster.sets.iter().filter(|set| set.is_home()).map(|set| Members::of(set, observed));
    let measure = |Step { reason, why, action }| {
        let action = match action? {
            step::Action::Transfer(step::Transfer { source, moves }) => {
                let reason = MoveReason::ALL.into_iter().find(|known| known.label() == reason)?;
                // A target might be about to leave.
                groups().all(|members| !members.has_surplus()).then_some(Action::Migrate {
                    source,
                    reason,
                    moves,
                })?
            }
            step::Action::Grow(step::Grow { group: name, pods }) => {
                let set = group(&name)
                    .filter(|set| Members::of(set, observed).ready() == set.wanted() as usize)?;
                Action::SetAdded {
                    added: (set.added + pods).min(set.max_replicas - set.replicas),
                    group: name,
                }
            }
            step::Action::Shrink(step::Shrink { group: name, .. }) => {
                let set = group(&name).filter(|_| groups().all(|members| members.is_at_rest()))?;
                Action::SetAdded { added: set.added.checked_sub(1)?, group: name }
            }
        };
        Some(Measure { action, why })
    };
    plan.steps.into_iter().filter_map(measure).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decide::tests::parse;
    use crate::manifest::Manifest;

    /// The quickstart's three nodes, with one added and room for one more.
    fn grown() -> Cluster {
        let mut cluster = Manifest::quickstart().cluster().unwrap();
        (cluster.sets[1].added, cluster.sets[1].max_replicas) = (1, 5);
        cluster
    }

    fn added_after(observed: &str, action: &step::Action) -> Option<u32> {
        let steps = vec![Step { action: Some(action.clone()), ..Step::default() }];
        let measures =
            choose(&grown(), &parse(observed), PlanResponse { steps, ..Default::default() });
        let Action::SetAdded { added, .. } = measures.first()?.action else { panic!() };
        Some(added)
    }

    #[test]
    fn a_group_grows_only_once_the_last_pod_is_ready_and_never_past_its_most() {
        let grow = step::Action::Grow(step::Grow { group: "quickstart".into(), pods: 3 });
        assert_eq!(
            ["n0 n1 n2 n3", "n0 n1 n2 n3:down", "n0 n1 n2"].map(|o| added_after(o, &grow)),
            [Some(2), None, None]
        );
    }

    #[test]
    fn a_group_shrinks_one_pod_at_a_time_and_not_while_one_is_missing() {
        let shrink =
            step::Action::Shrink(step::Shrink { group: "quickstart".into(), node: String::new() });
        let cases =
            ["n0 n1 n2 n3", "n0 n1 n2 n3 n4:stopping", "n0 n1 n2 n3 n4", "n0 n1 n2:gone n3"];
        assert_eq!(
            cases.map(|observed| added_after(observed, &shrink)),
            [Some(0), None, None, None]
        );
    }

    #[test]
    fn the_planner_hears_which_node_would_go() {
        let group = policy(&grown(), &parse("n0 n1:empty n2 n3")).groups.remove(0);
        assert_eq!((group.spare, group.removable.as_deref()), (1, Some("quickstart-node-1")));
    }
}
