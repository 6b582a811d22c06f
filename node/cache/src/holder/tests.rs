use std::cell::Cell;
use std::sync::atomic::AtomicU64;

use atoll_placement::{BucketId, Epoch};

use super::subscription::HISTORY;
use super::*;
use crate::page::Extent;
use crate::page::tests::{item, page};

const MANAGER: NodeId = NodeId(2);
const LEASE: Duration = Duration::from_secs(2);

thread_local! {
    static NOW: Cell<Instant> = Cell::new(Instant::now());
}

/// The time of this test, which moves only with [`advance`].
fn now() -> Instant {
    NOW.get()
}

fn advance(time: Duration) {
    NOW.set(now() + time);
}

fn holder(capacity_bytes: usize) -> Holder {
    let target_bytes = capacity_bytes / 8 * 7;
    let mut holder =
        Holder::new(NodeId(1), capacity_bytes, target_bytes, PolicyKind::Lottery, now());
    let end_ns = Arc::new(AtomicU64::new(LEASE.as_nanos() as u64));
    holder.subscribe(MANAGER, LeaseView::new(now(), end_ns));
    holder
}

fn grant(position: u64) -> Grant {
    Grant { page: page(), position: Position(position), standing: Standing::default() }
}

fn changed(key: &'static str) -> Notice {
    Notice::Changed { page: page().id, key: key.into() }
}

fn answers(holder: &mut Holder) -> [bool; 2] {
    ["d/b", "d/c"].map(|key| holder.read(&item(key), now).is_some())
}

#[test]
fn a_page_answers_only_under_its_lease() {
    let mut holder = holder(1 << 20);
    holder.admit(MANAGER, grant(1), now());
    assert_eq!(answers(&mut holder), [true, true]);
    advance(LEASE);
    assert_eq!(answers(&mut holder), [false, false]);
    assert_eq!(holder.lend(MANAGER, &page().id, now()), None);
}

#[test]
fn no_page_answers_once_the_holder_has_resigned() {
    let mut holder = holder(1 << 20);
    holder.admit(MANAGER, grant(1), now());
    holder.resign();
    assert_eq!(answers(&mut holder), [false, false]);
    holder.admit(MANAGER, grant(2), now());
    assert_eq!((answers(&mut holder), holder.takes_pages()), ([false, false], false));
}

#[test]
fn a_bequeathed_page_answers_nothing_and_goes_to_its_heir_alone() {
    let tenancy = |epoch| Tenancy { node: MANAGER, bucket: BucketId(0), epoch: Epoch(epoch) };
    // The seconds that pass after its use, the tenancies that end, and the one that is claimed.
    for (idle_s, ended, claimed, expected) in
        [(119, 1, 1, true), (121, 1, 1, false), (0, 1, 2, false), (0, 2, 2, false)]
    {
        let mut holder = holder(1 << 20);
        holder.admit(MANAGER, grant(1), now());
        advance(Duration::from_secs(idle_s));
        for epoch in 1..=ended {
            let notice =
                Notice::Bequeath { range: AddressRange::default(), tenancy: tenancy(epoch) };
            holder.apply(MANAGER, Position(1 + epoch), notice, now);
        }
        assert_eq!(
            (answers(&mut holder), holder.lend(MANAGER, &page().id, now())),
            ([false, false], None)
        );
        assert_eq!(holder.surrender(&page().id, tenancy(claimed)), expected.then(page));
    }
}

#[test]
fn a_bequeathed_victim_waits_a_while_for_its_heir_unless_it_is_a_duplicate() {
    for tier in [Tier::Trial, Tier::Duplicate] {
        let mut holder = holder(1 << 20);
        holder.admit(MANAGER, Grant { standing: tier.into(), ..grant(1) }, now());
        let victims = Vec::from_iter(choose_all(&mut holder).into_iter().map(|(_, victim)| victim));
        assert!(!holder.awaits_heir(&victims, LEASE, now()));

        let tenancy = Tenancy { node: MANAGER, bucket: BucketId(0), epoch: Epoch(1) };
        let notice = Notice::Bequeath { range: AddressRange::default(), tenancy };
        holder.apply(MANAGER, Position(2), notice, now);
        assert_eq!(holder.awaits_heir(&victims, LEASE, now()), tier == Tier::Trial);
        advance(LEASE);
        assert!(!holder.awaits_heir(&victims, LEASE, now()));
    }
}

#[test]
fn a_notice_has_the_same_effect_before_and_after_its_grant_arrives() {
    for (position, notice, expected) in [
        (6, changed("d/b"), [false, true]),
        (4, changed("d/b"), [true, true]),
        (6, Notice::Recall(page().id), [false, false]),
        (4, Notice::Recall(page().id), [true, true]),
        (6, Notice::RecallRange(AddressRange::default()), [false, false]),
    ] {
        let (mut in_order, mut crossed) = (holder(1 << 20), holder(1 << 20));
        in_order.admit(MANAGER, grant(5), now());
        in_order.apply(MANAGER, Position(position), notice.clone(), now);
        crossed.apply(MANAGER, Position(position), notice.clone(), now);
        crossed.admit(MANAGER, grant(5), now());
        assert_eq!([answers(&mut in_order), answers(&mut crossed)], [expected; 2], "{notice:?}");
    }
}

#[test]
fn a_grant_is_refused_after_a_later_one_was_dropped() {
    let mut holder = holder(1 << 20);
    holder.admit(MANAGER, grant(7), now());
    holder.evict(MANAGER, &Holding { page: page().id, position: Position(7), uses: 0 });
    holder.admit(MANAGER, grant(5), now());
    assert_eq!(answers(&mut holder), [false, false]);
    assert_eq!(holder.used_bytes(), 0);
}

#[test]
fn a_grant_older_than_the_history_is_refused() {
    let mut holder = holder(1 << 20);
    holder.apply(MANAGER, Position(6), changed("d/b"), now);
    for position in 7..7 + HISTORY as u64 {
        holder.apply(MANAGER, Position(position), Notice::Recall(item("other")), now);
    }
    holder.admit(MANAGER, grant(5), now());
    assert_eq!(answers(&mut holder), [false, false]);
}

fn choose_all(holder: &mut Holder) -> Vec<(NodeId, Victim)> {
    holder.set_page_table_bytes(1 << 20);
    holder.choose_victims(usize::MAX, now())
}

/// Each page has a key, a tier and a number of reads. Returns the keys in the order they leave in.
fn leaving_order(policy: PolicyKind, pages: &[(&str, Tier, u8)]) -> Vec<Bytes> {
    let mut holder = holder(1 << 20);
    holder.set_policy(policy);
    for (position, (key, tier, _)) in (1..).zip(pages) {
        holder.admit(MANAGER, Grant { standing: (*tier).into(), ..flat(key, position) }, now());
        advance(Duration::from_millis(30));
    }
    for (key, _, reads) in pages {
        (0..*reads).for_each(|_| assert!(holder.read(&item(key), now).is_some()));
    }
    choose_all(&mut holder).into_iter().map(|(_, victim)| victim.holding.page.address.key).collect()
}

#[test]
fn each_policy_has_its_order() {
    let pages = [
        ("often", Tier::Trial, 9),
        ("once", Tier::Trial, 1),
        ("proven", Tier::Proven, 0),
        ("never", Tier::Trial, 0),
        ("duplicate", Tier::Duplicate, 0),
    ];
    for (policy, expected) in [
        (PolicyKind::Lottery, ["duplicate", "never", "proven", "often", "once"]),
        (PolicyKind::NChance, ["proven", "never", "duplicate", "often", "once"]),
        (PolicyKind::SeDa, ["proven", "never", "duplicate", "once", "often"]),
    ] {
        assert_eq!(leaving_order(policy, &pages), expected, "{policy:?}");
    }
}

#[test]
fn the_reads_that_follow_a_miss_at_once_do_not_prove_a_page() {
    for (key, pause_ms, expected) in [
        ("d/b", 100, Tier::Trial),
        ("d/b", 200, Tier::Proven),
        ("k", 5, Tier::Trial),
        ("k", 10, Tier::Proven),
    ] {
        let mut holder = holder(1 << 20);
        holder.admit(MANAGER, if key == "k" { flat(key, 1) } else { grant(1) }, now());
        for _ in 0..3 {
            advance(Duration::from_millis(pause_ms));
            assert!(holder.read(&item(key), now).is_some());
        }
        assert_eq!(choose_all(&mut holder)[0].1.standing.tier, expected);
    }
}

#[test]
fn a_reprieved_duplicate_stays_and_can_leave_later() {
    for grant in [grant(1), flat("k", 1)] {
        let mut holder = holder(1 << 20);
        holder.admit(MANAGER, Grant { standing: Tier::Duplicate.into(), ..grant }, now());
        let (_, victim) = choose_all(&mut holder).remove(0);
        assert!(!holder.must_evict());
        holder.reprieve(MANAGER, &victim.holding);
        assert_eq!(choose_all(&mut holder)[0].1.standing.tier, Tier::Proven);
    }
}

fn flat(key: &str, position: u64) -> Grant {
    let page = Page::of_objects(item(key), Extent::One, &[(key, "record")]);
    Grant { page, position: Position(position), standing: Standing::default() }
}

fn hit(holder: &Holder, key: &str) -> Option<Content> {
    let copy = |record: Option<&[u8]>| record.map(Bytes::copy_from_slice);
    holder.shards().read(item(key).address.hash, key.as_bytes(), now, copy)
}

#[test]
fn a_flat_key_answers_past_the_holder_until_any_reason_ends_that() {
    let tenancy = Tenancy { node: MANAGER, bucket: BucketId(0), epoch: Epoch(1) };
    let ends: [&dyn Fn(&mut Holder); 5] = [
        &|h| {
            h.apply(MANAGER, Position(2), Notice::Changed { page: item("k"), key: "k".into() }, now)
        },
        &|h| h.apply(MANAGER, Position(2), Notice::RecallRange(item("k").address.alone()), now),
        &|h| {
            h.apply(
                MANAGER,
                Position(2),
                Notice::Bequeath { range: Default::default(), tenancy },
                now,
            )
        },
        &|h| h.unsubscribe(MANAGER),
        &|h| h.resign(),
    ];
    for end in ends {
        let mut holder = holder(1 << 20);
        holder.admit(MANAGER, flat("k", 1), now());
        assert_eq!(hit(&holder, "k"), Some(Some("record".into())));
        end(&mut holder);
        assert_eq!(hit(&holder, "k"), None);
    }
    let mut holder = holder(1 << 20);
    holder.admit(MANAGER, flat("k", 1), now());
    advance(LEASE);
    assert_eq!(hit(&holder, "k"), None);
}

#[test]
fn eviction_keeps_the_flat_keys_that_are_in_use_and_frees_all_their_memory() {
    let mut holder = holder(1 << 20);
    let keys = Vec::from_iter((1..=4000).map(|number| number.to_string()));
    keys.iter()
        .zip(1..)
        .for_each(|(key, position)| holder.admit(MANAGER, flat(key, position), now()));
    advance(LEASE / 2);
    let in_use = || keys[..1000].iter();
    assert!(in_use().all(|key| hit(&holder, key).is_some()));

    for (manager, victim) in choose_all(&mut holder) {
        holder.evict(manager, &victim.holding);
    }
    assert!(in_use().all(|key| hit(&holder, key).is_some()) && holder.page_count() < 3000);
    holder.unsubscribe(MANAGER);
    assert_eq!(holder.used_bytes(), 1 << 20);
}

#[test]
fn a_managers_own_flat_key_answers_again_only_after_its_last_write() {
    let (mut holder, key) = (holder(1 << 20), item("flat"));
    let end_ns = Arc::new(AtomicU64::new(LEASE.as_nanos() as u64));
    holder.subscribe(NodeId(1), LeaseView::new(now(), end_ns));
    assert!(holder.add_own_flat(&key, "old".into(), Position(1), now));
    let is_known = |holder: &mut Holder| {
        (holder.read(&key, now).is_some(), holder.peek(&key, now()).is_some())
    };

    (0..2).for_each(|_| holder.begin_flat_write(&key.address));
    assert_eq!(is_known(&mut holder), (false, false));
    holder.end_flat_write(&key.address, Some(&Some("first".into())));
    assert_eq!(is_known(&mut holder), (false, false));
    holder.end_flat_write(&key.address, Some(&Some("second".into())));
    assert_eq!(holder.read(&key, now), Some(Some("second".into())));

    holder.begin_flat_write(&key.address);
    holder.end_flat_write(&key.address, None);
    assert_eq!((is_known(&mut holder), holder.page_count()), ((false, false), 0));
}
