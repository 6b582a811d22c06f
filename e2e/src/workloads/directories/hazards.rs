//! The two hazards that open chapter 3 of the dissertation, and the same for a link.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use atoll_client::{DefaultExpiry, Error};
use futures::future::join_all;
use rand::prelude::*;
use tokio::time::sleep;

use super::{Finding, User};

/// One client removes an empty directory while another makes one in it. Exactly one must fail.
pub(super) async fn remove_and_make_below(mut users: Vec<User>) -> Finding {
    let [remover, maker] = &mut users[..] else { unreachable!() };
    let mut rounds = 0;
    while remover.goes_on(100).await {
        let path = remover.site.key(&format!("race/{rounds}/"));
        remover.client.make_directory(&path).parents(true).await.unwrap();
        let delays = [(); 2].map(|()| sleep(Duration::from_millis(maker.rng.random_range(0..20))));
        let [first, second] = delays;
        let replies = tokio::join!(
            async {
                first.await;
                remover.client.remove_directory(&path).await
            },
            async {
                second.await;
                maker.client.make_directory(format!("{path}below")).await
            },
        );
        let exists = maker.client.stat_directory(&path).await.unwrap().is_some();
        match (&replies, exists) {
            ((Ok(()), Err(Error::NotFound(_))), false)
            | ((Err(Error::NotEmpty(_)), Ok(())), true) => {}
            _ => return (Some(format!("`{path}` exists: {exists}, after {replies:?}")), rounds),
        }
        rounds += 1;
    }
    (None, rounds)
}

/// Has the first user raise a number with `change`, and the others `look` at it. Once any of them
/// has seen a value, none may see an older one.
async fn never_back(
    mut users: Vec<User>,
    change: impl AsyncFn(&User, u64),
    look: impl AsyncFn(&mut User) -> u64,
) -> Finding {
    let (seen, (changer, lookers)) = (AtomicU64::new(1), users.split_first_mut().unwrap());
    change(changer, 1).await;
    let raise = async {
        let mut number = 1;
        while changer.goes_on(600).await {
            number += 1;
            change(changer, number).await;
            seen.fetch_max(number, Relaxed);
        }
        number as usize
    };
    let watch = async |user: &mut User| {
        while user.goes_on(50).await {
            let before = seen.load(Relaxed);
            let found = look(user).await;
            if found < before {
                return Some(format!("a client saw {found} after another had seen {before}"));
            }
            seen.fetch_max(found, Relaxed);
        }
        None
    };
    let (changes, anomalies) = tokio::join!(raise, join_all(lookers.iter_mut().map(watch)));
    (anomalies.into_iter().flatten().next(), changes)
}

/// A directory's default expiry rises, while clients write in those below it, at every owner.
pub(super) async fn change_and_write_below(users: Vec<User>) -> Finding {
    const HOUR: Duration = Duration::from_secs(3600);
    users[0].client.make_directory(users[0].site.key("rising")).await.unwrap();
    let change = async |user: &User, hours| {
        let expiry = DefaultExpiry::After(HOUR * hours as u32);
        user.client.set_attributes(user.site.key("rising")).default_expiry(expiry).await.unwrap();
    };
    let look = async |user: &mut User| {
        let directory = user.site.key(&format!("rising/{}/deeper/", user.rng.random_range(0..8)));
        let key = format!("{directory}{}", user.id);
        user.client.put(&key, "").await.unwrap();
        let ttl = match user.rng.random() {
            true => {
                user.client.stat_directory(directory).await.unwrap().unwrap().default_ttl.unwrap()
            }
            false => {
                let info = user.client.stat(&key).await.unwrap().unwrap();
                info.expires_at.unwrap().duration_since(info.modified_at).unwrap()
            }
        };
        ttl.as_secs() / HOUR.as_secs()
    };
    never_back(users, change, look).await
}

/// A link is switched to ever newer directories, while clients read through it.
pub(super) async fn switch_a_link(users: Vec<User>) -> Finding {
    let change = async |user: &User, number: u64| {
        user.client
            .put(user.site.key(&format!("release/{number}/id")), number.to_string())
            .await
            .unwrap();
        let link = user.client.link_directory(user.site.key("release/now"), number.to_string());
        link.relative(true).replace(true).await.unwrap();
    };
    let look = async |user: &mut User| {
        let object = user.client.get(user.site.key("release/now/id")).await.unwrap().unwrap();
        str::from_utf8(&object.value).unwrap().parse().unwrap()
    };
    never_back(users, change, look).await
}
