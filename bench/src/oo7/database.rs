//! One module of OO7's medium database, and its traversals T1 and T2b.
//!
//! A tree of assemblies leads to composite parts. Each of those is a directory, with a graph of
//! atomic parts. An object's value starts with the numbers of the three that it points to.

use anyhow::Context;
use atoll_client::{Client, Transaction};
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;

pub(super) const ATOMIC_PARTS: u32 = 200;
/// With its key and its record's header, this makes 500 composite parts the paper's 38 MB.
const PART_BYTES: usize = 340;
const ASSEMBLY_BYTES: usize = 40;
const LEVELS: u32 = 7;
const ASSEMBLIES: u32 = (3_u32.pow(LEVELS) - 1) / 2;
const COMPLEX_ASSEMBLIES: u32 = ASSEMBLIES / 3;

fn assembly_key(number: u32) -> String {
    format!("assemblies/{number:04}")
}

fn part_key(composite: u32, part: u32) -> String {
    format!("composite-{composite}/{part:03}")
}

fn encode(links: [u32; 3], bytes: usize) -> Vec<u8> {
    let mut value = links.map(u32::to_be_bytes).concat();
    value.resize(bytes, 0);
    value
}

fn links(value: &[u8]) -> impl DoubleEndedIterator<Item = u32> {
    value.as_chunks().0.iter().take(3).copied().map(u32::from_be_bytes)
}

/// Returns about how many bytes it has.
pub(super) async fn build(client: &Client, composites: u32) -> anyhow::Result<usize> {
    let mut rng = StdRng::seed_from_u64(7);
    let assemblies = Vec::from_iter((0..ASSEMBLIES).map(|number| {
        let link = |child| {
            if number < COMPLEX_ASSEMBLIES {
                3 * number + child
            } else {
                rng.random_range(0..composites)
            }
        };
        (assembly_key(number), encode([1, 2, 3].map(link), ASSEMBLY_BYTES))
    }));
    // A ring makes sure that each part can be reached.
    let parts =
        (0..composites).flat_map(|composite| (0..ATOMIC_PARTS).map(move |part| (composite, part)));
    let parts = Vec::from_iter(parts.map(|(composite, part)| {
        let [first, second] = [(); 2].map(|()| rng.random_range(0..ATOMIC_PARTS));
        (part_key(composite, part), encode([(part + 1) % ATOMIC_PARTS, first, second], PART_BYTES))
    }));
    let all = [parts, assemblies].concat();
    let write = async |objects: &[(String, Vec<u8>)]| {
        let transaction = client.begin();
        objects.iter().for_each(|(key, value)| transaction.put(key, value.clone()));
        transaction.commit().await.map(drop)
    };
    stream::iter(all.chunks(ATOMIC_PARTS as usize))
        .map(Ok)
        .try_for_each_concurrent(8, write)
        .await?;
    Ok(all.iter().map(|(key, value)| key.len() + value.len() + 20).sum())
}

/// Reads everything.
pub(super) async fn warm_up(client: &Client, composites: u32) -> anyhow::Result<()> {
    let directories = (0..composites)
        .map(|composite| Vec::from_iter((0..ATOMIC_PARTS).map(|part| part_key(composite, part))));
    let read = async |keys: Vec<String>| {
        for key in keys {
            client.get(key).await?;
        }
        anyhow::Ok(())
    };
    let all = [(0..ASSEMBLIES).map(assembly_key).collect()].into_iter().chain(directories);
    stream::iter(all).map(Ok).try_for_each_concurrent(32, read).await
}

/// Goes down the tree by `path`, and then depth first through one composite part, reading one
/// object at a time. That is T1. T2b also changes each atomic part.
pub(super) async fn traverse(
    transaction: Transaction,
    mut path: u32,
    changes: bool,
) -> anyhow::Result<()> {
    let read = async |key: &str| {
        Ok::<_, anyhow::Error>(transaction.get(key).await?.context("an object is missing")?.value)
    };
    let mut next = 0;
    for _ in 0..LEVELS {
        next = links(&read(&assembly_key(next)).await?)
            .nth(path as usize % 3)
            .context("a link is missing")?;
        path /= 3;
    }
    let (composite, mut open, mut seen) = (next, vec![0], [false; ATOMIC_PARTS as usize]);
    while let Some(part) = open.pop() {
        if !std::mem::replace(&mut seen[part as usize], true) {
            let key = part_key(composite, part);
            let mut value = Vec::from(read(&key).await?);
            open.extend(links(&value));
            if changes {
                value[PART_BYTES - 1] = value[PART_BYTES - 1].wrapping_add(1);
                transaction.put(key, value);
            }
        }
    }
    Ok(())
}
