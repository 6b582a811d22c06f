use std::time::Duration;

use rand::SeedableRng;

use super::interface::CHANCES;
use super::*;
use crate::offer::{Lot, Offer};
use crate::standing::{Standing, Tier};

/// A page of 10 bytes that has been idle for 100 s.
fn copy(tier: Tier) -> LastCopy {
    let standing = Standing { tier, idle: Duration::from_secs(100), hops: 0 };
    LastCopy { standing, bytes: 10, is_displaced: false }
}

fn free(free_bytes: usize) -> Offer {
    Offer { free_bytes, ..Offer::default() }
}

fn full(bytes: usize, tier: Tier, idle_s: u64) -> Offer {
    Offer { lots: vec![Lot { bytes, tier, idle: Duration::from_secs(idle_s) }], ..free(0) }
}

/// The wins of each node in a thousand draws, in hundreds. The first `intending` intend.
fn wins<const N: usize>(
    policy: PolicyKind,
    copy: LastCopy,
    offers: [Offer; N],
    intending: u64,
) -> [u32; N] {
    let (mut rng, mut wins) = (SmallRng::seed_from_u64(1), [0; N]);
    for _ in 0..1000 {
        let candidate =
            |(id, offer)| Candidate { node: NodeId(id), offer, intends: id < intending };
        let candidates = (0..).zip(&offers).map(candidate).collect();
        if let Some(node) = choose(of(policy), &copy, candidates, &mut rng) {
            wins[node.0 as usize] += 1;
        }
    }
    wins.map(|count| (count + 50) / 100)
}

#[test]
fn the_lottery_follows_free_room_and_then_cold_bytes() {
    let draw = |offers| wins(PolicyKind::Lottery, copy(Tier::Proven), offers, 0);
    assert_eq!(draw([free(200), free(800), full(900, Tier::Proven, 900)]), [2, 8, 0]);
    let (cold, warm) = (full(200, Tier::Proven, 400), full(900, Tier::Proven, 399));
    assert_eq!(draw([cold, full(800, Tier::Duplicate, 7), warm]), [2, 8, 0]);
}

#[test]
fn the_lottery_has_blanks_while_little_of_the_pool_is_cold() {
    let offers = [full(50, Tier::Proven, 900), full(950, Tier::Proven, 0)];
    assert_eq!(wins(PolicyKind::Lottery, copy(Tier::Proven), offers, 0), [2, 0]);
}

#[test]
fn the_intention_set_comes_first_unless_it_is_full() {
    let draw = |offers| wins(PolicyKind::Lottery, copy(Tier::Proven), offers, 1);
    assert_eq!(draw([free(10), free(900)]), [10, 0]);
    assert_eq!(draw([free(9), free(900)]), [0, 10]);
}

#[test]
fn a_page_on_trial_displaces_none_that_is_proven() {
    let offers = [full(900, Tier::Proven, 900), full(10, Tier::Trial, 900)];
    assert_eq!(wins(PolicyKind::Lottery, copy(Tier::Trial), offers, 0), [0, 10]);
}

#[test]
fn each_policy_picks_as_its_paper_says() {
    let busy = || full(900, Tier::Proven, 0);
    for (policy, expected) in [
        (PolicyKind::NChance, [2, 2, 2, 2, 2]),
        (PolicyKind::NChanceDist, [5, 5, 0, 0, 0]),
        (PolicyKind::SeDa, [6, 3, 0, 0, 0]),
        (PolicyKind::Random, [2, 0, 0, 0, 0]),
        (PolicyKind::None, [0; 5]),
    ] {
        let offers = [free(10), full(10, Tier::Duplicate, 0), busy(), busy(), busy()];
        assert_eq!(wins(policy, copy(Tier::Proven), offers, 0), expected, "{policy:?}");
    }
}

#[test]
fn forwarding_ends_under_every_policy() {
    let fresh = copy(Tier::Proven);
    let hopped = |hops| LastCopy { standing: Standing { hops, ..fresh.standing }, ..fresh };
    use PolicyKind::{Lottery, NChance, NChanceDist, Random, SeDa};
    for policy in [Lottery, NChance, NChanceDist, SeDa, Random, PolicyKind::None] {
        let cold = || [full(900, Tier::Duplicate, 900)];
        assert_eq!(wins(policy, LastCopy { is_displaced: true, ..fresh }, cold(), 1), [0]);
        assert_eq!(wins(policy, hopped(CHANCES), cold(), 1), [0]);
        assert_eq!(wins(policy, hopped(MAX_HOPS), [free(900)], 1), [0]);
    }
}
