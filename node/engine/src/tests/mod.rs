//! A sequencer with a log and a store that are plain data.

mod proposals;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use atoll_core::Rejection;
use atoll_core::blobs::{Blob, BlobId};
use atoll_core::log::{Progress, Ticket};
use atoll_core::rows::{self, Kind, RowValue};
use atoll_core::stored::lock_queue::Entry;
use atoll_core::stored::{LockQueue, Record};
use atoll_placement::{Address, AddressRange, BucketId, Role};
use bytes::Bytes;

use crate::locks::{LockAnswer, LockJob, LockState, LockStep};
use crate::rules::Rules;
use crate::transaction::{Part, PartJob, Share, Stage};
use crate::write::{Action, Before, Outcome};
use crate::*;

const BUFFER_BYTES: usize = 1 << 20;

/// A node that owns one bucket.
struct Node {
    sequencer: Sequencer,
    bucket: BucketKey,
    now: Instant,
    progress: Progress,
    last_ticket: Ticket,
    logged_bytes: usize,
    version: u64,
    store: BTreeMap<Bytes, Bytes>,
}

impl Node {
    fn open(range: AddressRange, version: u64, store: BTreeMap<Bytes, Bytes>) -> Self {
        let (mut sequencer, now) = (Sequencer::new(BUFFER_BYTES, 1), Instant::now());
        let opening = opening(0, range, version, !store.is_empty());
        let bucket = sequencer.buckets.add(opening, now);
        sequencer.buckets.serve(bucket, now);
        let (progress, last_ticket, logged_bytes) = Default::default();
        Self { sequencer, bucket, now, progress, last_ticket, logged_bytes, version, store }
    }

    fn new() -> Self {
        Self::open(AddressRange::default(), 0, BTreeMap::new())
    }

    fn successor(mut self) -> Self {
        self.flush();
        Self::open(AddressRange::default(), self.version, self.store)
    }

    fn attempt(&self) -> Attempt {
        Attempt { served_count: self.sequencer.buckets.served_count(), ..Attempt::default() }
    }

    fn run_once<J: Job>(
        &mut self,
        job: &mut J,
        attempt: &mut Attempt,
    ) -> Result<J::Output, Obstacle> {
        let rules = &Rules::default();
        let context = Context { now_ms: 1, now: self.now, rules, free_bytes: BUFFER_BYTES };
        let append = |commits: &[u8]| {
            (self.logged_bytes, self.last_ticket.0) =
                (self.logged_bytes + commits.len(), self.last_ticket.0 + 1);
            self.last_ticket
        };
        self.sequencer.run(job, attempt, context, append).map(|staged| staged.output)
    }

    /// Fetches what the job lacks.
    fn run<J: Job>(&mut self, mut job: J) -> Result<J::Output, Obstacle> {
        let mut attempt = self.attempt();
        loop {
            match self.run_once(&mut job, &mut attempt) {
                Err(Obstacle::Lacks(rows)) => {
                    for (_, key) in rows {
                        self.sequencer.supply(
                            attempt.fetch.unwrap(),
                            &key,
                            self.store.get(&key).cloned(),
                        );
                    }
                }
                result => {
                    attempt.fetch.inspect(|fetch| self.sequencer.end_fetch(*fetch));
                    return result;
                }
            }
        }
    }

    fn publish(&mut self) {
        self.progress.mark_stored(self.last_ticket);
        self.sequencer.publish(self.progress.durable(), |_, _| {});
    }

    fn flush(&mut self) {
        self.publish();
        let Some(frozen) = self.sequencer.begin_flush(self.bucket) else { return };
        let rows = frozen.clone().rows();
        for row in rows.iter() {
            match row.value {
                Some(value) => self.store.insert(rows.share(row.key), rows.share(value)),
                None => self.store.remove(row.key),
            };
        }
        self.version = frozen.version;
        self.sequencer.end_flush(self.bucket);
    }

    fn shows(&self, key: &str) -> bool {
        self.sequencer.buckets.published(self.bucket, &rows::object_key(&address(key))).is_some()
    }

    fn lock(&mut self, step: LockStep) -> LockState {
        let mut rows = None;
        loop {
            match self.run(LockJob { address: &address("lock"), step: &step, rows }).unwrap() {
                LockAnswer::Done(state, _) => return state,
                LockAnswer::Refused(rejection) => panic!("{rejection}"),
                LockAnswer::NeedsRows(bucket, range) => {
                    let found =
                        self.store.range(range).map(|(key, row)| (key.clone(), row.clone()));
                    rows = Some((bucket, found.collect()));
                }
            }
        }
    }

    /// Each entry of the lock, a holder with its token.
    fn queue(&mut self) -> String {
        let show = |entry: &Entry| {
            let token = entry.token.map(|token| token.to_string()).unwrap_or_default();
            format!("{}{token}", entry.request_id.escape_ascii())
        };
        Vec::from_iter(self.lock(LockStep::Inspect).queue.unwrap().entries.iter().map(show))
            .join(" ")
    }
}

fn opening(id: u64, range: AddressRange, version: u64, has_rows: bool) -> Opening {
    let (id, receipts_before_ms) = (BucketId(id), has_rows.then_some(1));
    Opening {
        id,
        range,
        version,
        may_hold_blobs: false,
        receipts_before_ms,
        may_have_directories: has_rows,
    }
}

fn address(key: &str) -> Address {
    Address::of(key.as_bytes()).unwrap()
}

fn put(key: &str, if_version: Option<u64>) -> Write {
    let action = Action::Put { content: Record::default(), ttl_ms: None };
    Write { if_version, ..Write::unrecorded(&address(key), action) }
}

#[test]
fn a_staged_row_shows_to_later_jobs_at_once_and_to_readers_when_it_is_durable() {
    let mut node = Node::new();
    assert_eq!(node.run(&put("k", None)).unwrap(), Outcome::Written { version: 1 });
    assert_eq!(node.run(&put("k", Some(1))).unwrap(), Outcome::Written { version: 2 });
    assert!(!node.shows("k"));
    node.publish();
    assert!(node.shows("k"));
}

#[test]
fn a_fetched_row_is_not_used_if_it_was_overwritten_and_flushed_on_its_way() {
    let mut node = Node::new();
    let (mut if_absent, mut attempt) = (&put("k", Some(0)), node.attempt());
    let Err(Obstacle::Lacks(rows)) = node.run_once(&mut if_absent, &mut attempt) else { panic!() };
    node.run(&put("k", None)).unwrap();
    node.flush();
    node.sequencer.supply(attempt.fetch.unwrap(), &rows[0].1, None);
    assert_eq!(
        node.run_once(&mut if_absent, &mut attempt).unwrap(),
        Outcome::Conflict { version: 1 }
    );
}

#[test]
fn a_hold_stops_later_writes_and_waits_for_those_that_are_staged() {
    let mut node = Node::new();
    node.run(&put("k", None)).unwrap();
    let hold = node.sequencer.waits().ask(Scope::of(Mode::Read, [&address("k")]));
    assert!(matches!(node.run(&put("k", None)), Err(Obstacle::Held)));
    node.run(&put("other", None)).unwrap();
    assert_eq!(node.sequencer.last_commit_within(hold), Ticket(1));
}

#[test]
fn a_write_that_was_prepared_before_its_bucket_was_served_starts_again() {
    let result = Node::new().run_once(&mut &put("k", None), &mut Attempt::default());
    assert!(matches!(result, Err(Obstacle::NotServed(_))));
}

#[test]
fn a_hand_over_waits_for_pins_and_then_takes_no_job() {
    let mut node = Node::new();
    let bucket = node.bucket;
    assert!(node.sequencer.buckets.pin(&[bucket]).unwrap());
    node.sequencer.buckets.set_phase(bucket, Phase::Draining);
    assert!(!node.sequencer.buckets.pin(&[bucket]).unwrap() && node.run(&put("k", None)).is_ok());
    assert!(node.sequencer.buckets.unpin(&[bucket]));
    node.sequencer.buckets.set_phase(bucket, Phase::Closing);
    assert!(matches!(node.run(&put("k", None)), Err(Obstacle::Closing)));
    node.sequencer.buckets.set_phase(bucket, Phase::Closed);
    assert!(matches!(node.run(&put("k", None)), Err(Obstacle::Rejected(_))));
}

#[test]
fn a_write_makes_its_directories_in_its_own_commit() {
    let mut node = Node::new();
    node.run(&put("a/b/k", None)).unwrap();
    node.run(&put("a/c/k", None)).unwrap();
    node.flush();
    for (path, version) in [("a/", 1), ("a/b/", 1), ("a/c/", 2)] {
        for role in [Role::Marker, Role::Entry] {
            let row = node.store[&rows::record_key(&role.of(path.as_bytes()).address())].clone();
            assert_eq!(Record::from_row_value(row).unwrap().version, version, "{path} {role:?}");
        }
    }
}

#[test]
fn a_new_request_in_a_new_directory_looks_nothing_up_and_its_retry_takes_no_effect_at_any_owner() {
    let (mut node, write) = (Node::new(), Write { request_id: "id".into(), ..put("a/b/k", None) });
    let first = node.run_once(&mut &write, &mut node.attempt()).unwrap();
    node.flush();
    assert_eq!(node.run(&write).unwrap(), first);
    let mut node = node.successor();
    assert_eq!(node.run(&write).unwrap(), first);
    assert_eq!(node.logged_bytes, 0, "its directories are found too");
}

#[test]
fn a_directory_whose_parent_has_another_owner_is_left_to_the_caller() {
    let own = Address::start_of(b"a/b/").unwrap().rest_of_directory();
    let mut node = Node::open(own, 0, BTreeMap::new());
    assert!(matches!(node.run(&put("a/b/k", None)), Err(Obstacle::Unmarked(_))));
    node.flush();
    assert!(node.store.is_empty());
}

#[test]
fn the_oldest_bucket_flushes_once_the_buffer_is_well_filled() {
    let (mut node, quarter) = (Node::new(), 1 << 62);
    node.sequencer.buckets.remove(node.bucket);
    let buckets = [0, 1, 2, 3_u64].map(|index| {
        let end = (index + 1).checked_mul(quarter).map(Address::first_with);
        let range = AddressRange { start: Address::first_with(index * quarter), end };
        let opening = opening(index, range, 0, false);
        let key = node.sequencer.buckets.add(opening, node.now);
        node.sequencer.buckets.serve(key, node.now);
        key
    });
    let content = Record { value: vec![0; 4000].into(), ..Record::default() };
    let flushed = (0..).find_map(|number| {
        let action = Action::Put { content: content.clone(), ttl_ms: None };
        node.run(&Write::unrecorded(&address(&number.to_string()), action)).unwrap();
        node.sequencer.buckets.next_to_flush(false)
    });
    assert_eq!(flushed, Some(buckets[(address("0").hash / quarter) as usize]));
    assert!(node.sequencer.buckets.weight_bytes() > BUFFER_BYTES / 2);
    assert_eq!(node.sequencer.buckets.next_to_flush(false), None);
}

#[test]
fn a_bucket_that_does_not_flush_leaves_room_for_others_however_few_its_keys() {
    let mut node = Node::new();
    while node.run(&put("hot", None)).is_ok() {
        assert!(node.sequencer.buckets.weight_bytes() < BUFFER_BYTES / 5 * 4);
    }
}

#[test]
fn a_transaction_with_one_write_that_fails_commits_none() {
    let mut node = Node::new();
    let content =
        Record { blob: Some(Blob::new(BlobId([0; 16]), 1 << 20).into()), ..Record::default() };
    let lapsed = Write::unrecorded(&address("large"), Action::Put { content, ttl_ms: None });
    let writes = vec![(0, put("small", None), Before::default()), (1, lapsed, Before::default())];
    let shares = vec![Share { bucket: node.bucket, writes, intended: Default::default() }];
    let result = node.run(PartJob(&mut Part { shares }, Stage::Alone));
    assert!(matches!(result, Err(Obstacle::Rejected(Rejection::UploadLapsed))));
    assert_eq!(node.logged_bytes, 0);
}

#[test]
fn the_keys_that_waiters_hold_take_no_more_than_their_share() {
    let mut node = Node::new();
    let waiter = Entry { held_keys: vec![vec![7; 1024].into(); 64], ..entry("waiter", 60_000) };
    let steps = [entry("holder", 60_000), waiter].map(LockStep::Acquire);
    let refused = (0..100).find(|number| {
        let address = &address(&number.to_string());
        steps.iter().any(|step| node.run(LockJob { address, step, rows: None }).is_err())
    });
    assert_eq!(refused, Some(BUFFER_BYTES / 2 / (64 << 10) + 1));
}

fn entry(name: &str, lease_ms: u64) -> Entry {
    let shared = name.starts_with(char::is_uppercase);
    Entry { request_id: name.to_owned().into(), shared, lease_ms, ..Entry::default() }
}

/// Takes steps such as `+a` (exclusive), `+A` (shared), `?a` (try), `-a`, `*a` (with a short lease)
/// and `!` (short leases lapse). The result has each entry, a holder with the number of the commit
/// that made it one. A new owner after each step must come to the same.
fn after(steps: &str) -> String {
    let [kept, moved] = [false, true].map(|changes_owner| {
        let mut node = Node::new();
        for (sign, name) in steps.split(' ').map(|text| text.split_at(1)) {
            node.now += Duration::from_secs(u64::from(sign == "!"));
            node.lock(match sign {
                "+" => LockStep::Acquire(entry(name, 60_000)),
                "*" => LockStep::Acquire(entry(name, 500)),
                "?" => LockStep::TryAcquire(entry(name, 60_000)),
                "-" => LockStep::Release(name.to_owned().into()),
                _ => LockStep::Inspect,
            });
            if changes_owner {
                node = node.successor();
            }
        }
        node.queue()
    });
    assert_eq!(kept, moved);
    kept
}

#[test]
fn a_lock_is_granted_in_order_of_arrival() {
    assert_eq!(after("+a +b +c +b -a"), "b4 c");
    assert_eq!(after("*a +B +C +d +E !"), "B6 C6 d E");
    assert_eq!(after("+a +b -a +c -b -c +d +e"), "d7 e");
}

#[test]
fn a_reader_does_not_pass_a_waiting_writer() {
    assert_eq!(after("+A +B +c +D"), "A1 B2 c D");
    assert_eq!(after("+A +c +D -c"), "A1 D4");
}

#[test]
fn a_try_joins_only_to_hold() {
    assert_eq!(after("+A ?b ?C"), "A1 C2");
    assert_eq!(after("+A +b ?C ?A"), "A1 b");
}

#[test]
fn a_queue_of_format_1_goes_on_from_its_one_row() {
    let entries = vec![Entry { token: Some(3), ..entry("a", 60_000) }, entry("b", 60_000)];
    let head = LockQueue { entries, address: Some(address("lock").into()), has_rows: false };
    let store = [(rows::lock_key(&address("lock")), head.to_row_value())].into();
    let mut node = Node::open(AddressRange::default(), 5, store);
    node.lock(LockStep::Acquire(entry("c", 60_000)));
    node.lock(LockStep::Release("a".into()));
    assert_eq!(node.successor().queue(), "b7 c");
}

#[test]
fn a_queue_logs_the_same_for_each_holder_at_any_length_and_leaves_no_row() {
    let bytes_for_each = |holders: usize| {
        let (mut node, names) =
            (Node::new(), Vec::from_iter((0..holders).map(|n| format!("h{n:04}"))));
        names.iter().for_each(|name| _ = node.lock(LockStep::Acquire(entry(name, 60_000))));
        names.iter().for_each(|name| _ = node.lock(LockStep::Release(name.clone().into())));
        node.flush();
        assert_eq!(node.store.range(rows::all_of(Kind::Lock)).count(), 0);
        node.logged_bytes as f64 / holders as f64
    };
    assert!(bytes_for_each(1800) < 1.05 * bytes_for_each(180));
}
