use std::time::Duration;

use atoll_placement::{Contact, Loads, Member, Stance};

use super::*;

const OWNER: NodeId = NodeId(1);
const LEASE: Duration = Duration::from_secs(2);
/// Where the owner's notices start.
const START: u64 = 100;

fn item(key: &str) -> Item {
    Item::object(Address::of(key.as_bytes()).unwrap())
}

fn member() -> RemotePages {
    let mut table = Table::default();
    table.admit(Member {
        id: OWNER,
        contact: Contact::default(),
        group: "home".into(),
        lease: LEASE,
    });
    table.balance(&[(OWNER, Stance::default())].into(), &Loads::default());
    let mut pages = RemotePages::new(1 << 20);
    pages.set_table(Arc::new(table));
    hear(&mut pages, START, []);
    pages
}

fn hear<const N: usize>(pages: &mut RemotePages, through: u64, changed: [&str; N]) {
    let notices = changed.map(|key| FeedNotice::Changed(item(key).address)).into();
    let renewal =
        FeedRenewal { notices, through: Position(through), lease: LEASE, members: Vec::new() };
    let now = Instant::now();
    pages.renew(OWNER, now, now + LEASE, renewal);
}

fn stamp(pages: &RemotePages, at: u64) -> Stamp {
    let tenancy = pages.table.bucket_at(&item("d/a").address).tenancy().unwrap();
    Stamp { tenancy, since: Position(at), through: Position(at) }
}

/// Offers a page with `d/a` and `d/b`.
fn offer(pages: &mut RemotePages, at: u64) {
    let objects = [("d/a", "A"), ("d/b", "B")];
    pages
        .admit(&stamp(pages, at), Page::of_objects(item("d/a"), Extent::RestOfDirectory, &objects));
}

fn update(pages: &mut RemotePages, at: u64, record: &'static str) {
    let (address, content) = (item("d/a").address, Some(Some(record.into())));
    pages.update(&Update { address, stamp: stamp(pages, at), content }, false);
}

fn read(pages: &mut RemotePages, key: &str) -> Lookup {
    pages.read(&item(key), None, Instant::now())
}

fn hit(record: &'static str) -> Lookup {
    Lookup::Hit(Some(record.into()))
}

#[test]
fn a_page_that_arrives_late_gets_a_hole_for_each_write_since() {
    let mut pages = member();
    hear(&mut pages, START + 1, ["d/a"]);
    offer(&mut pages, START);
    assert_eq!((read(&mut pages, "d/a"), read(&mut pages, "d/b")), (Lookup::Miss, hit("B")));
}

#[test]
fn a_page_from_before_the_history_or_after_the_last_notice_is_refused() {
    for at in [START - 1, START + 1] {
        let mut pages = member();
        offer(&mut pages, at);
        assert_eq!(pages.used_bytes(), 0);
    }
}

#[test]
fn an_update_fills_its_hole_unless_another_write_has_followed() {
    let mut pages = member();
    offer(&mut pages, START);
    hear(&mut pages, START + 2, ["d/a", "d/a"]);
    update(&mut pages, START + 1, "first");
    assert_eq!(read(&mut pages, "d/a"), Lookup::Miss);
    update(&mut pages, START + 2, "second");
    assert_eq!(read(&mut pages, "d/a"), hit("second"));
}

#[test]
fn a_gap_in_the_notices_or_a_new_owner_drops_the_pages() {
    let mut pages = member();
    offer(&mut pages, START);
    hear(&mut pages, START + 5, []);
    assert_eq!(pages.used_bytes(), 0);

    offer(&mut pages, START + 5);
    assert_eq!(read(&mut pages, "d/a"), hit("A"));
    pages.set_table(Arc::default());
    assert_eq!(pages.used_bytes(), 0);
}

#[test]
fn a_page_answers_only_under_a_lease_and_if_it_is_as_new_as_the_reader_needs() {
    let mut pages = member();
    offer(&mut pages, START);
    let (key, later) = (item("d/a"), Instant::now() + LEASE / 2);
    assert_eq!(pages.read(&key, Some(later), later), Lookup::Behind);
    assert_eq!(pages.read(&key, None, later), hit("A"));
    assert_eq!(pages.read(&key, None, later + LEASE / 2), Lookup::Miss);
}
