//! A transaction, a lock and a remote group.
//!
//! ```sh
//! atoll up -f manifests/remote.yaml
//! cargo run -p atoll-client --example bank -- 127.0.0.1:7400
//! ```

use std::error::Error;

use atoll_client::{Client, Object};

type Failure = Box<dyn Error>;

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let endpoint = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:7400".into());
    let home = Client::connect(endpoint).await?;
    // A client at a far site would connect to its group's Service.
    let member = home.status().await?.nodes.into_iter().find(|node| node.remote);
    let far = Client::connect(member.ok_or("the cluster has no remote group")?.grpc).await?;

    let opening = home.begin();
    opening.put("accounts/ada", "100");
    opening.put("accounts/bo", "100");
    opening.commit().await?;

    // Whichever commits second meets a conflict, and runs again.
    tokio::try_join!(
        transfer(&home, "accounts/ada", "accounts/bo", 30),
        transfer(&far, "accounts/bo", "accounts/ada", 5)
    )?;

    // No other site reports while this one holds the lock.
    let lock = far.locker().lock("reports/daily").await?;
    for account in far.batch_get(["accounts/ada", "accounts/bo"]).await?.into_iter().flatten() {
        println!("{} has {}", account.info.key.escape_ascii(), account.value.escape_ascii());
    }
    println!("reported under the token {}", lock.token());
    Ok(lock.release().await?)
}

async fn transfer(client: &Client, from: &str, to: &str, amount: u64) -> Result<(), Failure> {
    client
        .transact(|transaction| async move {
            let left = balance(transaction.get(from).await?)?.checked_sub(amount);
            transaction.put(from, left.ok_or("the account would be overdrawn")?.to_string());
            transaction.put(to, (balance(transaction.get(to).await?)? + amount).to_string());
            Ok(())
        })
        .await
}

fn balance(account: Option<Object>) -> Result<u64, Failure> {
    Ok(str::from_utf8(&account.ok_or("there is no such account")?.value)?.parse()?)
}
