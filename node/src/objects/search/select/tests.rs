use std::collections::BTreeMap;

use atoll_api::v1::Condition;
use atoll_api::v1::condition::{Comparison, Conditions, Kind, Operator};
use atoll_core::stored::search_key::Column;
use atoll_core::stored::{Attribute, SearchKey};
use rand::prelude::*;

use super::*;

const NAMES: [&str; 2] = ["text", "number"];

type Object = [Option<String>; 2];

fn columns() -> Columns {
    let column = |name: &'static str| Column { attribute: name.into(), number: name == "number" };
    Columns::new(SearchKey { directory: "d/".into(), columns: NAMES.map(column).into() })
}

fn set(columns: &mut Columns, key: &str, object: Option<&Object>) {
    let attributes = object.map(|object| {
        let present =
            NAMES.iter().zip(object).filter_map(|(name, value)| Some((*name, value.clone()?)));
        Vec::from_iter(
            present.map(|(name, value)| Attribute { name: name.into(), value: value.into() }),
        )
    });
    columns.set(key.as_bytes(), attributes.as_deref().map(|attributes| (attributes, None)));
}

fn compare(column: usize, operator: Operator, value: String) -> Condition {
    let (attribute, operator, value) = (NAMES[column].into(), operator.into(), value.into());
    Condition { kind: Some(Kind::Comparison(Comparison { attribute, operator, value })) }
}

fn value(rng: &mut StdRng, column: usize) -> String {
    match column {
        0 => {
            String::from_iter((0..rng.random_range(0..3)).map(|_| ['a', '\0'].choose(rng).unwrap()))
        }
        _ => rng.random_range(-40..40).to_string(),
    }
}

fn condition(rng: &mut StdRng, depth: u32) -> Condition {
    if depth == 0 || rng.random_bool(0.4) {
        let column = rng.random_range(0..2);
        let operator = Operator::try_from(rng.random_range(-3..6 - column as i32).max(0)).unwrap();
        return compare(column, operator, value(rng, column));
    }
    let parts = Conditions { conditions: (0..2).map(|_| condition(rng, depth - 1)).collect() };
    Condition { kind: Some(if rng.random() { Kind::All(parts) } else { Kind::Any(parts) }) }
}

/// What a value is ordered by: whether it is missing, its number, and its text.
fn rank(column: usize, value: Option<&str>) -> (bool, i32, String) {
    let number = value.filter(|_| column == 1).map_or(0, |value| value.parse().unwrap());
    (value.is_none(), number, value.unwrap_or_default().into())
}

fn holds(condition: &Condition, object: &Object) -> bool {
    match condition.kind.as_ref().unwrap() {
        Kind::All(parts) => parts.conditions.iter().all(|part| holds(part, object)),
        Kind::Any(parts) => parts.conditions.iter().any(|part| holds(part, object)),
        Kind::Comparison(comparison) => {
            let column = NAMES.iter().position(|name| comparison.attribute == name).unwrap();
            let wanted = str::from_utf8(&comparison.value).unwrap();
            let Some(own) = object[column].as_deref() else { return false };
            let order = rank(column, Some(own)).cmp(&rank(column, Some(wanted)));
            match comparison.operator() {
                Operator::Equal => order.is_eq(),
                Operator::Less => order.is_lt(),
                Operator::LessOrEqual => order.is_le(),
                Operator::Greater => order.is_gt(),
                Operator::GreaterOrEqual => order.is_ge(),
                Operator::Prefix => own.starts_with(wanted),
            }
        }
    }
}

fn plain(filter: &Filter) -> Selection<'_> {
    Selection {
        filter,
        directory: b"",
        is_shallow: false,
        order: None,
        is_descending: false,
        after: None,
        limit: 20,
        now_ms: 0,
    }
}

#[test]
fn the_pages_of_any_query_are_what_filtering_and_sorting_all_objects_gives() {
    let (mut rng, mut columns, mut model) = (StdRng::seed_from_u64(1), columns(), BTreeMap::new());
    for _ in 0..3000 {
        let below = ["", "e/", "e/f/"].choose(&mut rng).unwrap();
        let key = format!("d/{below}{}", rng.random_range(0..700));
        let object = [0, 1].map(|column| rng.random_bool(0.9).then(|| value(&mut rng, column)));
        _ = if rng.random_bool(0.9) {
            model.insert(key.clone(), object)
        } else {
            model.remove(&key)
        };
        set(&mut columns, &key, model.get(&key));
    }
    for round in 0..150 {
        let condition = condition(&mut rng, 2);
        let filter = Filter::new(&columns.key, Some(&condition)).unwrap();
        let directory = *["", "e/"].choose(&mut rng).unwrap();
        let selection = Selection {
            directory: directory.as_bytes(),
            is_shallow: rng.random(),
            order: *[None, Some(0), Some(1)].choose(&mut rng).unwrap(),
            is_descending: rng.random(),
            limit: rng.random_range(30..400),
            ..plain(&filter)
        };
        let mut expected = Vec::from_iter(model.iter().filter(|(key, object)| {
            let own = key[2..].strip_prefix(directory);
            own.is_some_and(|own| !selection.is_shallow || !own.contains('/'))
                && holds(&condition, object)
        }));
        expected.sort_by_key(|(_, object)| selection.order.map(|c| rank(c, object[c].as_deref())));
        if selection.is_descending {
            expected.reverse();
        }

        let (mut found, mut after) = (Vec::new(), None);
        loop {
            let page = select(&columns, &Selection { after: after.as_deref(), ..selection });
            found.extend(page.keys.into_iter().map(|(_, key)| key));
            let Some(last) = page.last else { break };
            after = Some(last);
        }
        assert!(
            found.iter().eq(expected.iter().map(|(key, _)| *key)),
            "round {round}: {condition:?}"
        );
    }
}

#[test]
fn a_selective_query_looks_at_no_more_rows_among_ten_times_the_objects() {
    let costs = [3000, 30_000].map(|count| {
        let mut columns = columns();
        for id in 0..count {
            let object = [Some(format!("{}", id % 2)), Some(format!("{}", id % (count / 10)))];
            set(&mut columns, &format!("d/{id}"), Some(&object));
        }
        let wide = compare(0, Operator::GreaterOrEqual, "0".into());
        let both = Conditions { conditions: vec![wide, compare(1, Operator::Less, "2".into())] };
        let condition = Condition { kind: Some(Kind::All(both)) };
        let page = select(&columns, &plain(&Filter::new(&columns.key, Some(&condition)).unwrap()));
        (page.keys.len(), page.cost)
    });
    assert_eq!(costs, [(20, 20); 2]);
}

#[test]
fn a_page_never_ends_at_a_row_of_another_directory() {
    let mut columns = columns();
    for number in 0..MAX_ROWS_WALKED + 4000 {
        let directory = if number < MAX_ROWS_WALKED + 10 { "other" } else { "own" };
        set(
            &mut columns,
            &format!("d/{directory}/{number}"),
            Some(&[None, Some(number.to_string())]),
        );
    }
    let selection = Selection {
        filter: &Filter::new(&columns.key, None).unwrap(),
        directory: b"own/",
        is_shallow: false,
        order: Some(1),
        is_descending: false,
        after: None,
        limit: 2,
        now_ms: 0,
    };
    let Selected { last, cost, .. } = select(&columns, &selection);
    assert!(cost > MAX_ROWS_WALKED && last.unwrap().escape_ascii().to_string().contains("own/"));
}
