//! Checks a history of appends. The final lists give the order of each key's writes, so the history
//! is strictly serializable just if no chain of "must come before" is a circle.

use std::collections::{BTreeMap, HashMap};

use tokio::time::Instant;

use crate::workloads::LEASE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum End {
    Committed,
    Refused,
    InDoubt,
    /// A plain read in a remote group with `Session`.
    SessionRead,
}

#[derive(Debug)]
pub(super) enum Seen {
    Ids(Vec<u64>),
    /// From a listing.
    Length(usize),
}

#[derive(Debug)]
pub(super) struct Call {
    /// Also its place in the order of all calls and returns.
    pub(super) id: u64,
    pub(super) user: u64,
    pub(super) called: Instant,
    pub(super) returned: (u64, Instant),
    pub(super) reads: Vec<(String, Seen)>,
    /// With the version of each, if it was told.
    pub(super) appends: BTreeMap<String, Option<u64>>,
    pub(super) end: End,
}

pub(super) struct History {
    /// Each user's are in order.
    pub(super) calls: Vec<Call>,
    /// As they were in the end.
    pub(super) lists: BTreeMap<String, Vec<u64>>,
}

impl Seen {
    fn len(&self) -> usize {
        match self {
            Self::Ids(ids) => ids.len(),
            Self::Length(length) => *length,
        }
    }
}

impl Call {
    pub(super) fn new(id: u64, user: u64, called: Instant) -> Self {
        Self {
            id,
            user,
            called,
            returned: (id, called),
            reads: Vec::new(),
            appends: BTreeMap::new(),
            end: End::InDoubt,
        }
    }
}

impl History {
    pub(super) fn anomaly(&self) -> Option<String> {
        self.calls.iter().find_map(|call| self.flaw(call)).or_else(|| self.circle())
    }

    /// A read that has not seen its user's own write, has gone back in time, or is over a lease stale.
    pub(super) fn broken_session(&self) -> Option<String> {
        let by_id = HashMap::<_, _>::from_iter(self.calls.iter().map(|call| (call.id, call)));
        let mut known = HashMap::<_, usize>::new();
        for call in
            self.calls.iter().filter(|call| matches!(call.end, End::Committed | End::SessionRead))
        {
            for (key, seen) in &call.reads {
                let known = known.entry((call.user, key)).or_default();
                let unseen = self.lists[key]
                    .get(seen.len()..)
                    .unwrap_or_default()
                    .iter()
                    .filter_map(|id| by_id.get(id));
                let is_old = |write: &&&Call| {
                    write.end == End::Committed && write.returned.1 + LEASE < call.called
                };
                if seen.len() < *known {
                    return Some(format!(
                        "{call:?} misses what its user had read or written of `{key}`"
                    ));
                } else if let Some(write) = { unseen }.find(is_old) {
                    return Some(format!("{call:?} misses {write:?}, which is over a lease old"));
                }
                if matches!(seen, Seen::Ids(_)) {
                    *known = seen.len() + usize::from(call.appends.contains_key(key));
                }
            }
        }
        None
    }

    pub(super) fn count(&self, end: End) -> usize {
        self.calls.iter().filter(|call| call.end == end).count()
    }

    fn times_in(&self, key: &str, call: &Call) -> usize {
        self.lists[key].iter().filter(|id| **id == call.id).count()
    }

    fn took_effect(&self, call: &Call) -> bool {
        call.end == End::Committed || call.appends.keys().any(|key| self.times_in(key, call) > 0)
    }

    fn flaw(&self, call: &Call) -> Option<String> {
        if self.took_effect(call) {
            if call.end == End::Refused {
                return Some(format!("{call:?} was refused and took effect"));
            } else if let Some(key) = call.appends.keys().find(|key| self.times_in(key, call) != 1)
            {
                return Some(format!("the append to `{key}` of {call:?} is lost, or there twice"));
            }
        }
        let is_false = |(key, seen): &&(String, Seen)| match seen {
            Seen::Ids(ids) => !self.lists[key].starts_with(ids),
            Seen::Length(length) => self.lists[key].len() < *length,
        };
        call.reads
            .iter()
            .find(is_false)
            .map(|(key, _)| format!("what {call:?} read of `{key}` is lost"))
    }

    /// Sorts the calls, and returns the earliest that cannot be. Each call is known by its id. Each
    /// return is a point too, which comes after its call and before all later calls and returns.
    fn circle(&self) -> Option<String> {
        let calls = Vec::from_iter(self.calls.iter().filter(|call| self.took_effect(call)));
        let mut returns = Vec::from_iter(
            calls
                .iter()
                .filter(|call| call.end == End::Committed)
                .map(|call| (call.returned.0, call.id)),
        );
        returns.sort();
        let mut edges = Vec::from_iter(returns.iter().map(|(point, call)| (*call, *point)));
        edges.extend(returns.windows(2).map(|pair| (pair[0].0, pair[1].0)));
        for call in &calls {
            let earlier = returns.partition_point(|(point, _)| *point < call.id).checked_sub(1);
            edges.extend(earlier.map(|earlier| (returns[earlier].0, call.id)));
            for (key, seen) in &call.reads {
                let list = &self.lists[key];
                edges.extend(list[..seen.len()].last().map(|writer| (*writer, call.id)));
                edges.extend(
                    list.get(seen.len())
                        .filter(|next| **next != call.id)
                        .map(|next| (call.id, *next)),
                );
            }
        }
        edges.extend(
            self.lists.values().flat_map(|list| list.windows(2)).map(|pair| (pair[0], pair[1])),
        );

        let (mut after, mut waits) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, usize>::new());
        for (from, to) in edges {
            after.entry(from).or_default().push(to);
            waits.entry(from).or_default();
            *waits.entry(to).or_default() += 1;
        }
        let mut free =
            Vec::from_iter(waits.iter().filter(|(_, count)| **count == 0).map(|(point, _)| *point));
        while let Some(point) = free.pop() {
            for next in after.remove(&point).unwrap_or_default() {
                waits.entry(next).and_modify(|count| *count -= 1);
                free.extend((waits[&next] == 0).then_some(next));
            }
        }
        let mut stuck = Vec::from_iter(
            calls.into_iter().filter(|call| waits.get(&call.id).is_some_and(|count| *count > 0)),
        );
        stuck.sort_by_key(|call| call.id);
        stuck.truncate(8);
        (!stuck.is_empty()).then(|| format!("no serial order has these: {stuck:?}"))
    }
}

#[test]
fn write_skew_and_a_stale_read_are_circles() {
    let call = |id, returned, read: &str, appends: Option<&str>| Call {
        returned: (returned, Instant::now()),
        reads: vec![(read.into(), Seen::Length(0))],
        appends: appends.into_iter().map(|key| (key.into(), None)).collect(),
        end: End::Committed,
        ..Call::new(id, id, Instant::now())
    };
    let is_anomaly = |calls: [Call; 2], b: Vec<u64>| {
        History { calls: calls.into(), lists: [("a".into(), vec![1]), ("b".into(), b)].into() }
            .anomaly()
            .is_some()
    };
    assert!(is_anomaly([call(1, 3, "b", Some("a")), call(2, 4, "a", Some("b"))], vec![2]));
    assert!(is_anomaly([call(1, 2, "b", Some("a")), call(3, 4, "a", None)], vec![]));
    assert!(!is_anomaly([call(1, 3, "b", Some("a")), call(2, 4, "a", None)], vec![]));
}
