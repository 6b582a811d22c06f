//! What clients saw, and the register that Porcupine checks it against.

use std::collections::BTreeSet;

use porcupine_rs::{Model, Operation};

/// An object, by the id of the write that made it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stored {
    pub(super) id: u64,
    pub(super) version: u64,
}

/// A request and its reply. A write that got no reply has `None` for it.
#[derive(Clone, Debug)]
pub(super) enum Op {
    Read(Option<Stored>),
    /// `expected` is set on a conditional write: the id of the object, or `None` for no object.
    Put {
        id: u64,
        expected: Option<Option<u64>>,
        version: Option<u64>,
    },
    Refused {
        expected: Option<u64>,
    },
    Delete {
        existed: Option<bool>,
    },
}

#[derive(Debug)]
pub(super) struct Call {
    pub(super) client: u32,
    pub(super) key: &'static str,
    pub(super) called: i64,
    pub(super) returned: Option<i64>,
    pub(super) op: Op,
}

/// One key: the id of its object, and the highest version that it is known to have had.
#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = (Option<u64>, u64);
    type Op = Op;
    type Metadata = ();

    fn init() -> Self::State {
        (None, 0)
    }

    fn step(&(current, highest): &Self::State, op: &Op) -> (bool, Self::State) {
        let same = (current, highest);
        match *op {
            Op::Read(None) => (current.is_none(), same),
            Op::Read(Some(Stored { id, version })) => {
                (current == Some(id) && version >= highest, (current, version))
            }
            Op::Put { expected: Some(expected), version, .. } if expected != current => {
                (version.is_none(), same)
            }
            Op::Put { id, version: Some(version), .. } => (version > highest, (Some(id), version)),
            Op::Put { id, version: None, .. } => (true, (Some(id), highest)),
            Op::Refused { expected } => (expected != current, same),
            Op::Delete { existed } => {
                (existed.is_none_or(|existed| existed == current.is_some()), (None, highest))
            }
        }
    }
}

pub(super) struct History(pub(super) Vec<Call>);

impl History {
    pub(super) fn answered(&self) -> usize {
        self.0.iter().filter(|call| call.returned.is_some()).count()
    }

    /// The calls on a key whose history is not linearizable, if there is one.
    pub(super) fn anomaly(&self) -> Option<String> {
        BTreeSet::from_iter(self.0.iter().map(|call| call.key)).into_iter().find_map(|key| {
            let calls = || self.0.iter().filter(move |call| call.key == key);
            let operation = |call: &Call| Operation::<Register> {
                client_id: Some(call.client),
                call_time: call.called,
                // A write without a reply may take effect at any later time.
                return_time: call.returned.unwrap_or(i64::MAX),
                op: call.op.clone(),
                metadata: None,
            };
            let is_linearizable =
                porcupine_rs::check_operations(&Vec::from_iter(calls().map(operation)));
            (!is_linearizable).then(|| {
                calls().fold(format!("`{key}` is not linearizable:"), |text, call| {
                    format!("{text}\n{call:?}")
                })
            })
        })
    }
}
