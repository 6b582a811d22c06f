use atoll_api::internal::policy::Group;
use atoll_api::internal::usage_response::Sample;
use atoll_api::v1::plan_response::step::Action;
use atoll_placement::{Address, Contact, Member};

use super::*;

const MIB: u64 = 1 << 20;

/// Nodes of 100 MiB and one core, of which the first owns everything.
struct World {
    sizing: Sizing,
    table: Table,
    now: Instant,
}

impl World {
    fn new(nodes: u64, group: Group) -> Self {
        let mut table = Table::default();
        for id in 0..nodes {
            let contact = Contact { name: format!("node-{id}"), ..Contact::default() };
            let (id, group) = (NodeId(id), group.name.clone());
            table.admit(Member { id, contact, group, lease: Duration::ZERO });
        }
        table.balance(&[(NodeId(0), Stance::default())].into(), &Loads::default());
        table.carry_out_changes();
        let groups = vec![Group { capacity_bytes: 100 * MIB, ..group }];
        let policy = Policy { groups, ..Policy::standard() };
        Self { sizing: Sizing { policy, ..Sizing::default() }, table, now: Instant::now() }
    }

    /// Lets time pass, with objects of these sizes in MiB in use, and returns the last first step.
    fn run(&mut self, seconds: u64, objects: &[u64], cores_each: f64) -> Option<Action> {
        let sample = |(id, size): (u64, &u64)| Sample {
            id,
            address: Some(Address::first_with(id << 56).into()),
            bytes: size * MIB,
        };
        let report = UsageResponse {
            data: (0..).zip(objects).map(sample).collect(),
            seconds: 1.0,
            cpu_seconds: cores_each,
            capacity_bytes: 100 * MIB,
            cpu_cores: 1.0,
            ..UsageResponse::default()
        };
        let ids = Vec::from_iter(self.table.members.iter().map(|member| member.id));
        let idle = Stance { starts_idle: true, ..Stance::default() };
        let second = |_| {
            self.now += Duration::from_secs(1);
            let reports = ids.iter().map(|id| (*id, report.clone())).collect();
            self.sizing.record(&self.table, reports, self.now);
            let live = ids.iter().map(|id| (*id, idle)).collect();
            self.sizing.propose(&self.table, live, self.now).steps.into_iter().next()?.action
        };
        Vec::from_iter((0..seconds).map(second)).pop()?
    }
}

fn with_added_pod() -> World {
    World::new(2, Group { removable: Some("node-1".into()), ..Group::default() })
}

#[test]
fn a_group_whose_pod_never_starts_has_no_room() {
    let mut world = World::new(1, Group { spare: 4, lacks_pods: true, ..Group::default() });
    assert!(matches!(world.run(30, &[1; 120], 0.0), Some(Action::Grow(_))));
    assert_eq!(world.sizing.no_room, None);
    assert_eq!(world.run(40, &[1; 120], 0.0), None);
    assert!(world.sizing.no_room.is_some());
}

#[test]
fn an_overload_that_no_pod_can_help_keeps_no_pod() {
    let mut world = with_added_pod();
    assert!(matches!(world.run(90, &[120], 0.0), Some(Action::Shrink(_))));
    assert!(world.sizing.no_room.is_some());
}

#[test]
fn a_pod_stays_while_the_others_could_not_take_its_clients() {
    assert_eq!(with_added_pod().run(90, &[1], 0.6), None);
    assert!(matches!(with_added_pod().run(90, &[1], 0.3), Some(Action::Shrink(_))));
}

#[test]
fn the_lull_of_a_failover_removes_no_pod() {
    let mut world = with_added_pod();
    world.table.buckets[0].recover_from.push(NodeId(9));
    world.run(90, &[], 0.0);
    world.table.buckets[0].recover_from.clear();
    assert_eq!(world.run(30, &[1], 0.0), None);
    assert!(matches!(world.run(60, &[1], 0.0), Some(Action::Shrink(_))));
}

#[test]
fn a_pod_that_is_starting_is_neither_removed_nor_missed() {
    let mut world = World::new(1, Group::default());
    world.run(70, &[1], 0.0);
    let group = &mut world.sizing.policy.groups[0];
    (group.removable, group.lacks_pods) = (Some("node-1".into()), true);
    assert_eq!((world.run(30, &[1; 120], 0.0), &world.sizing.no_room), (None, &None));
    assert_eq!(world.run(60, &[1; 120], 0.0), None);
    assert!(world.sizing.no_room.is_some());
}

#[test]
fn a_node_that_has_left_is_not_removed_again_before_the_operator_says_so() {
    let mut world = with_added_pod();
    assert!(matches!(world.run(90, &[1], 0.0), Some(Action::Shrink(_))));
    world.table.members.retain(|member| member.id != NodeId(1));
    assert_eq!(world.run(1, &[1], 0.0), None);
}

#[test]
fn an_owner_that_does_not_report_is_not_taken_for_idle() {
    let mut world = with_added_pod();
    world.run(90, &[1; 80], 0.0);
    for _ in 0..90 {
        world.now += Duration::from_secs(1);
        world.sizing.record(&world.table, Vec::new(), world.now);
    }
    assert_eq!(world.run(30, &[1], 0.0), None);
    assert!(matches!(world.run(60, &[1], 0.0), Some(Action::Shrink(_))));
}
