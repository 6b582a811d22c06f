//! Clients that write, rename and freeze a few directories, and record what they saw.

use std::collections::BTreeMap;

use atoll_client::{Error, ObjectInfo};
use futures::TryStreamExt;
use futures::future::join_all;
use porcupine_rs::Operation;
use rand::prelude::*;

use super::model::{Allowance, Reply, Request, Tree, take_below};
use super::{Finding, User, tick};

/// Where buckets may be cut, so that some directories lie in several.
pub const CUTS: [&str; 7] =
    ["t0/a/x", "t0/b/y", "t1/a/c/y", "t1/b/x", "q/d0/k3", "q/d1/k1", "race/x"];
const DIRECTORIES: [&str; 5] = ["a/", "b/", "e/", "a/c/", "b/c/"];

/// The next few requests of a client.
fn draw(rng: &mut StdRng, id: u64) -> Vec<Request> {
    let [path, other] = [(); 2].map(|()| DIRECTORIES.choose(rng).unwrap().to_string());
    let [key, other_key] =
        [&path, &other].map(|path| format!("{path}{}", ["x", "y"].choose(rng).unwrap()));
    let are_apart = !other.starts_with(&path) && !path.starts_with(&other);
    vec![match rng.random_range(0..40) {
        0..8 => Request::Put(key, id),
        8..11 => Request::Delete(key),
        11..13 => Request::List(path),
        13 => Request::Make(path),
        14..16 => Request::Remove(path),
        16 => Request::SetReadOnly(path, rng.random_bool(0.1)),
        17 => Request::IsReadOnly(path),
        18 => Request::RenameObject(key, other_key),
        19..21 if are_apart => Request::RenameDirectory(path, other),
        // A swap, after which the objects of each lie in the way of the other's.
        21..23 if are_apart => {
            let spare = format!("spare-{id}/");
            let steps = [(&path, &spare), (&other, &path), (&spare, &other)];
            let steps = steps.map(|(from, to)| Request::RenameDirectory(from.clone(), to.clone()));
            return steps.into_iter().chain([Request::Retire(spare)]).collect();
        }
        _ => Request::Get(key),
    }]
}

/// Some are blobs, which must outlast their moves.
fn value(id: u64) -> Vec<u8> {
    id.to_be_bytes().repeat(if id.is_multiple_of(7) { 20_000 } else { 1 })
}

fn ids(root: &str, objects: Vec<ObjectInfo>) -> Reply {
    let entry = |info: ObjectInfo| {
        let id = u64::from_be_bytes(info.attributes[&b"id"[..]][..].try_into().unwrap());
        (String::from_utf8(info.key[root.len()..].into()).unwrap(), id)
    };
    Reply::Objects(BTreeMap::from_iter(objects.into_iter().map(entry)))
}

/// Returns nothing for a listing of several pages, which is of no one instant.
async fn send(user: &User, root: &str, request: &Request) -> Result<Option<Reply>, Error> {
    let User { client, site, .. } = user;
    let (at, done) = (|name: &str| format!("{root}{name}"), |()| Reply::Done);
    Ok(Some(match request {
        Request::Put(key, id) => client
            .put(at(key), value(*id))
            .attribute("id", id.to_be_bytes().to_vec())
            .await
            .map(drop)
            .map(done)?,
        Request::Get(key) => Reply::Object(client.get(at(key)).await?.map(|object| {
            let id = u64::from_be_bytes(object.value[..8].try_into().unwrap());
            assert!(object.value == value(id), "a value is torn");
            id
        })),
        Request::Delete(key) => Reply::Flag(client.delete(at(key)).await?),
        Request::List(path) => {
            // A page has one owner's part, unless the directory is split.
            let page = client.list(at(path)).page(None).await?;
            let may_be_split = CUTS.iter().any(|cut| site.key(cut).starts_with(&at(path)));
            return Ok(
                (page.next_token.is_none() && !may_be_split).then(|| ids(root, page.objects))
            );
        }
        Request::ListAll => {
            ids(root, client.list(root).recursive(true).objects().try_collect().await?)
        }
        Request::Retire(_) | Request::Imply(_) => Reply::Done,
        Request::Make(path) => client.make_directory(at(path)).await.map(done)?,
        Request::Remove(path) => client.remove_directory(at(path)).await.map(done)?,
        Request::SetReadOnly(path, flag) => {
            client.set_attributes(at(path)).read_only(*flag).await.map(done)?
        }
        Request::IsReadOnly(path) => {
            let info = client.stat_directory(at(path)).await?;
            info.map_or(Reply::NotFound, |info| Reply::Flag(info.read_only_by.is_some()))
        }
        Request::RenameDirectory(from, to) => {
            client.rename_directory(at(from), at(to)).await.map(done)?
        }
        Request::RenameObject(from, to) => client.rename(at(from), at(to)).await.map(done)?,
    }))
}

async fn call(
    user: &User,
    root: &str,
    request: Request,
    allowance: &Allowance,
) -> Option<Operation<Tree>> {
    let call_time = tick();
    let reply = match send(user, root, &request).await {
        Ok(reply) => reply?,
        Err(Error::ReadOnly(_)) => Reply::ReadOnly,
        Err(Error::NotFound(_)) => Reply::NotFound,
        Err(Error::Exists(_)) => Reply::Exists,
        Err(Error::NotEmpty(_)) => Reply::NotEmpty,
        Err(error) => panic!("{request:?} failed: {error}"),
    };
    let (client_id, op) = (Some(user.id as u32), (request, reply, allowance.clone()));
    Some(Operation { client_id, call_time, return_time: tick(), op, metadata: None })
}

/// Counts the renames of directories.
pub(super) async fn run(root: &str, mut users: Vec<User>) -> Finding {
    users[0].client.make_directory(root).await.unwrap();
    let allowance = &Allowance::new();
    let act = async |user: &mut User| {
        let (mut calls, mut id) = (Vec::new(), user.id);
        while user.goes_on(60).await {
            id += 100;
            for request in draw(&mut user.rng, id) {
                let first_step = request.implies().cloned().map(Request::Imply);
                for request in first_step.into_iter().chain([request]) {
                    calls.extend(call(user, root, request, allowance).await);
                }
            }
        }
        calls
    };
    let mut calls = Vec::from_iter(join_all(users.iter_mut().map(act)).await.into_iter().flatten());
    let mut last =
        call(&users[0], root, Request::ListAll, allowance).await.expect("it has a reply");
    for (request, reply, _) in calls.iter_mut().map(|call| &mut call.op) {
        if let (Request::Retire(path), Reply::Objects(all)) = (request, &mut last.op.1) {
            *reply = Reply::Objects(take_below(all, path));
        }
    }
    calls.push(last);
    calls.sort_by_key(|call| call.call_time);

    let is_rename =
        |call: &&Operation<Tree>| matches!(call.op, (Request::RenameDirectory(..), Reply::Done, _));
    let anomaly = (!porcupine_rs::check_operations(&calls)).then(|| {
        let line = |call: &Operation<Tree>| {
            format!("\n{}..{} {:?}", call.call_time, call.return_time, (&call.op.0, &call.op.1))
        };
        let verdict = match allowance.is_spent() {
            true => "has no linearization that the search could find",
            false => "is not linearizable",
        };
        format!("`{root}` {verdict}:{}", String::from_iter(calls.iter().map(line)))
    });
    (anomaly, calls.iter().filter(is_rename).count())
}
