//! The white pages and the auctions of section 5.6 of the dissertation. Its traces are not public,
//! so these are drawn from a seed, with its counts and sizes.

use std::collections::BTreeMap;

use atoll_node::replay::Object;
use atoll_placement::Role;
use clap::ValueEnum;
use rand::distr::weighted::WeightedIndex;
use rand::prelude::*;

/// The most objects that a query returns.
pub(super) const LIMIT: usize = 50;
/// The directory that all objects lie below, and the attributes that are searched.
pub(super) const DIRECTORY: &str = "site";
pub(super) const ATTRIBUTES: [&str; 2] = ["a", "b"];

const MINUTE: i64 = 60;
const DAY: i64 = 24 * 60 * MINUTE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Site {
    /// People of 1 KiB, looked up by family name, by given name, or by both
    WhitePages,
    /// Items of 4 KiB and their bids, looked up by category, seller, item or bidder, and written
    Auction,
}

/// The values of [`ATTRIBUTES`].
pub(super) type Values = [Option<String>; 2];

pub(super) enum Event {
    /// Asks for the objects with these values, and gets those with these indexes.
    Query(Values, Vec<usize>),
    /// Asks for the object with this index by its key.
    Get(usize),
    Write(usize),
}

pub(super) struct Workload {
    pub(super) objects: Vec<(Object, Values)>,
    /// How many of them are there from the start.
    pub(super) initial: usize,
    pub(super) events: Vec<Event>,
    /// The dissertation's memory for a node, scaled as the data is.
    pub(super) cache_bytes: usize,
}

fn zipf(count: usize, skew: f64) -> WeightedIndex<f64> {
    WeightedIndex::new((1..=count.max(1)).map(|rank| (rank as f64).powf(-skew)))
        .expect("it has weights")
}

fn object(name: String, size: u64, values: [String; 2]) -> (Object, Values) {
    let address = Role::Object.of(format!("{DIRECTORY}/{name}").as_bytes()).address();
    (Object { address, size }, values.map(Some))
}

/// The objects that have been written, by each set of values that finds them, in order of key.
#[derive(Default)]
struct Finder(BTreeMap<Values, BTreeMap<Vec<u8>, usize>>);

impl Finder {
    fn add(&mut self, index: usize, (object, [a, b]): &(Object, Values)) {
        for values in [[a.clone(), None], [None, b.clone()], [a.clone(), b.clone()]] {
            self.0.entry(values).or_default().insert(object.address.key.to_vec(), index);
        }
    }

    fn query(&self, values: Values) -> Event {
        let found = self.0.get(&values).into_iter().flat_map(BTreeMap::values);
        Event::Query(values.clone(), found.copied().take(LIMIT).collect())
    }
}

impl Site {
    /// It has the dissertation's counts, divided by `divisor`.
    pub(super) fn workload(self, divisor: usize) -> Workload {
        let rng = &mut StdRng::seed_from_u64(1);
        match self {
            Self::WhitePages => white_pages(rng, divisor),
            Self::Auction => auction(rng, divisor),
        }
    }
}

/// A family is a directory. The shares of the three kinds of query, and the skews, are ours.
fn white_pages(rng: &mut StdRng, divisor: usize) -> Workload {
    let (people, names, queries) = (8 * 19_534 / divisor, 8 * 23_442 / divisor, 809_194 / divisor);
    let (families, given) = (zipf(names * 2 / 3, 0.7), zipf(names / 3, 0.7));
    let person = |id| {
        let [family, given] =
            [format!("f{}", families.sample(rng)), format!("g{}", given.sample(rng))];
        object(format!("{family}/{given}-{id}"), 1024, [family, given])
    };
    let (objects, mut finder) = (Vec::from_iter((0..people).map(person)), Finder::default());
    objects.iter().enumerate().for_each(|(index, person)| finder.add(index, person));
    let sought = zipf(people, 0.8);
    let query = |_| {
        let [family, given] = objects[sought.sample(rng)].1.clone();
        finder.query(match rng.random_range(0..10) {
            0 => [None, given],
            1..5 => [family, None],
            _ => [family, given],
        })
    };
    let events = (0..queries).map(query).collect();
    Workload { objects, initial: people, events, cache_bytes: (24 << 20) / divisor }
}

/// What happens at some time, before it is known what a query then finds.
enum Deed {
    Query(Values),
    Get(usize),
    Write(usize),
}

/// A category is a directory, and so are an item's bids. An auction lasts a week, of ten days.
fn auction(rng: &mut StdRng, divisor: usize) -> Workload {
    let [items, categories, sellers, bids, bidders] =
        [117_623, 3212, 42_536, 231_521, 167_752].map(|count| count / divisor);
    let (mut objects, mut deeds, mut sold) = (Vec::new(), Vec::new(), Vec::new());
    let by = |attribute: usize, value: &String| {
        Deed::Query([0, 1].map(|index| (index == attribute).then(|| value.clone())))
    };
    for id in 0..items {
        let category = format!("c{}", rng.random_range(0..categories));
        let (seller, at) =
            (format!("s{}", rng.random_range(0..sellers)), rng.random_range(0..10 * DAY));
        let half_an_hour = |rng: &mut StdRng| rng.random_range(1..30 * MINUTE);
        deeds.extend([(at, Deed::Write(id)), (at + 7 * DAY, Deed::Write(id))]);
        for _ in 0..2 {
            deeds.push((at - half_an_hour(rng), by(0, &category)));
            deeds.push((at + half_an_hour(rng), Deed::Get(id)));
        }
        deeds.extend(rng.random_bool(0.5).then(|| (at + half_an_hour(rng), by(1, &seller))));
        deeds.extend(
            rng.random_bool(0.1).then(|| (at + rng.random_range(1..2 * DAY), Deed::Write(id))),
        );
        sold.push((at, category.clone()));
        objects.push(object(format!("items/{category}/{id}"), 4096, [category, seller]));
    }
    let wanted = zipf(items, 0.5);
    for id in items..items + bids {
        let item = wanted.sample(rng);
        let (name, bidder) = (format!("i{item}"), format!("b{}", rng.random_range(0..bidders)));
        let at = sold[item].0 + rng.random_range(30 * MINUTE..7 * DAY);
        let minutes = |rng: &mut StdRng, most| rng.random_range(1..most * MINUTE);
        deeds.push((at, Deed::Write(id)));
        for sign in [-1, 1] {
            deeds.push((at - minutes(rng, 30), by(0, &sold[item].1)));
            deeds.push((at - minutes(rng, 15), Deed::Get(item)));
            deeds.push((at + sign * minutes(rng, 5), by(0, &name)));
        }
        deeds.extend(rng.random_bool(0.5).then(|| (at + minutes(rng, 5), by(1, &bidder))));
        objects.push(object(format!("bids/{name}/{id}"), 128, [name, bidder]));
    }

    deeds.sort_by_key(|(at, _)| *at);
    let mut finder = Finder::default();
    let event = |(_, deed)| match deed {
        Deed::Query(values) => finder.query(values),
        Deed::Get(index) => Event::Get(index),
        Deed::Write(index) => {
            finder.add(index, &objects[index]);
            Event::Write(index)
        }
    };
    let events = deeds.into_iter().map(event).collect();
    Workload { objects, initial: 0, events, cache_bytes: (64 << 20) / divisor }
}
