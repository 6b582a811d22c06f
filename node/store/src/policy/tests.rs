use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::tries::CALLS;
use super::*;

#[derive(Clone, Copy)]
enum Fate {
    Hangs,
    Throttled,
    Full,
    AnswersIn(u64),
}

/// Makes one call whose tries have these fates, the last of them for ever. Returns how it ended,
/// after how many simulated milliseconds, and after how many tries.
async fn call(tries: &Tries, kind: Kind, fates: &[Fate]) -> (Result<()>, u128, usize) {
    let (began, count) = (Instant::now(), Cell::new(0));
    let one_try = || {
        let fate = fates[count.replace(count.get() + 1).min(fates.len() - 1)];
        async move {
            let source: Box<dyn std::error::Error + Send + Sync> = match fate {
                Fate::Hangs => future::pending().await,
                Fate::Throttled => "503 Slow Down".into(),
                Fate::Full => Box::new(std::io::Error::from(std::io::ErrorKind::StorageFull)),
                Fate::AnswersIn(ms) => return sleep(Duration::from_millis(ms)).map(Ok).await,
            };
            Err(Error::Generic { store: "test", source })
        }
    };
    (tries.run(kind, 0, one_try).await, began.elapsed().as_millis(), count.get())
}

#[tokio::test(start_paused = true)]
async fn a_call_that_hangs_gets_further_tries_and_then_a_deadline() {
    let tries = Tries::new(Policy::SERVING);
    let late = call(&tries, Kind::Read, &[Fate::Hangs, Fate::AnswersIn(0)]).await;
    assert!(matches!(late, (Ok(()), 500, 2)), "{late:?}");
    let never = call(&tries, Kind::Read, &[Fate::Hangs]).await;
    assert!(matches!(never, (Err(_), 10_000, 4)), "{never:?}");
}

#[tokio::test(start_paused = true)]
async fn a_slow_try_is_not_dropped_for_a_later_one() {
    let slow = call(&Tries::new(Policy::SERVING), Kind::List, &[Fate::AnswersIn(11_000)]).await;
    assert!(matches!(slow, (Ok(()), 11_000, _)), "{slow:?}");
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_is_always_slow_stops_getting_second_tries() {
    let (tries, mut counts) = (Tries::new(Policy::SERVING), Vec::new());
    for _ in 0..20 {
        counts.push(call(&tries, Kind::Write, &[Fate::AnswersIn(900)]).await.2);
    }
    assert_eq!((counts[0], counts[19]), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn throttling_is_waited_out_with_backoff_and_a_full_disk_is_not() {
    let tries = Tries::new(Policy::SERVING);
    let burst = [[Fate::Throttled; 6].as_slice(), &[Fate::AnswersIn(0)]].concat();
    assert!(matches!(call(&tries, Kind::Write, &burst).await, (Ok(()), 600.., 7)));
    let outage = call(&tries, Kind::Write, &[Fate::Throttled]).await;
    assert!(matches!(outage, (Err(_), 3000..4100, ..15)), "{outage:?}");
    assert!(matches!(call(&tries, Kind::Write, &[Fate::Full]).await, (Err(_), 0, 1)));
}

#[tokio::test(start_paused = true)]
async fn only_so_many_calls_run_side_by_side() {
    let tries = Tries::new(Policy::SERVING);
    let calls = (0..3 * CALLS).map(|_| call(&tries, Kind::Read, &[Fate::AnswersIn(100)]));
    assert_eq!(join_all(calls).await.into_iter().map(|(_, ms, _)| ms).max(), Some(300));
}
