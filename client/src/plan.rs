//! What a cluster would move, and why.

use atoll_api::v1::plan_response::step;
use atoll_api::v1::{self, PlanResponse};

/// The load of each node, and the next steps that the planner proposes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// In order of name.
    pub nodes: Vec<NodeLoad>,
    /// Empty if nothing would move.
    pub steps: Vec<Step>,
    /// Set while an overload has nowhere to go.
    pub no_room: Option<String>,
    /// Why no step can be planned just now.
    pub waiting: Option<String>,
}

/// How a node stands.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NodeLoad {
    /// Its name.
    pub name: String,
    /// Whether it owns buckets.
    pub active: bool,
    /// What its buckets take.
    pub load: Load,
    /// It takes on load up to here.
    pub safe: Load,
    /// It sheds load beyond here.
    pub danger: Load,
}

/// An amount of memory and CPU.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// Data that was used within the active window.
    pub memory_bytes: u64,
    /// CPU seconds a second.
    pub cpu_cores: f64,
}

/// One thing to do.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// What.
    pub action: StepAction,
    /// The cause, as in the label of `atoll_migrations_total`.
    pub reason: String,
    /// The same for people.
    pub why: String,
}

/// What a step does.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum StepAction {
    /// Moves ranges off a node.
    Transfer {
        /// The node.
        source: String,
        /// The ranges.
        moves: Vec<Move>,
    },
    /// Adds nodes.
    Grow {
        /// To which group.
        group: String,
        /// How many.
        pods: u32,
    },
    /// Empties a node and removes it.
    Shrink {
        /// From which group.
        group: String,
        /// The node.
        node: String,
    },
}

/// A range of addresses, and the node that is to own it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Move {
    /// In hexadecimal: a directory's hash, and then perhaps a key.
    pub start: String,
    /// The first address beyond it. Empty: there is none.
    pub end: String,
    /// The node.
    pub target: String,
    /// Its memory load.
    pub bytes: u64,
}

impl Plan {
    pub(crate) fn from_wire(PlanResponse { nodes, steps, no_room, waiting }: PlanResponse) -> Self {
        let nodes = nodes.into_iter().map(|node| {
            let levels = [node.load, node.safe, node.danger].map(Option::unwrap_or_default);
            let [load, safe, danger] =
                levels.map(|v1::Load { memory_bytes, cpu_cores }| Load { memory_bytes, cpu_cores });
            NodeLoad { name: node.name, active: node.active, load, safe, danger }
        });
        let steps = steps.into_iter().filter_map(|step| {
            let action = match step.action? {
                step::Action::Transfer(step::Transfer { source, moves }) => {
                    let one =
                        |v1::Move { start, end, target, bytes }| Move { start, end, target, bytes };
                    StepAction::Transfer { source, moves: moves.into_iter().map(one).collect() }
                }
                step::Action::Grow(step::Grow { group, pods }) => StepAction::Grow { group, pods },
                step::Action::Shrink(step::Shrink { group, node }) => {
                    StepAction::Shrink { group, node }
                }
            };
            Some(Step { action, reason: step.reason, why: step.why })
        });
        Self { nodes: nodes.collect(), steps: steps.collect(), no_room, waiting }
    }
}
