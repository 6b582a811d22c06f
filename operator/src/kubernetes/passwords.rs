//! The Secrets with a cluster's two passwords.
//!
//! They have no owner, so they outlast every resource, as the data does. Applications hold the
//! clients' password, so a cluster that has begun to run never gets a new one unasked.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use atoll_api::password::{PASSWORD_KEY, Password};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use parking_lot::Mutex;
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;
use tokio::time::Instant;

use super::conditions::Finding;
use super::labels;
use super::object::typed;
use super::snapshot::Subject;
use super::writer::Writer;

const PASSWORD_LENGTH: usize = 32;
/// Each pass renews a copy. An older one may hold a password that has been replaced since.
const COPY_LIFE: Duration = Duration::from_secs(60);

type Data = BTreeMap<String, ByteString>;

/// The name of the Secret with the clients' password.
pub(super) fn client_secret(coordinator: &str) -> String {
    format!("{coordinator}-credentials")
}

/// The name of the Secret with the password of nodes, coordinators and the operator.
pub(super) fn peer_secret(coordinator: &str) -> String {
    format!("{coordinator}-peer-password")
}

/// What the Secrets that the operator has made held a moment ago, by namespace and name.
#[derive(Default)]
pub(super) struct Copies(Mutex<HashMap<(String, String), (Instant, Data)>>);

impl Copies {
    fn set(&self, key: (String, String), data: Option<Data>) {
        let mut copies = self.0.lock();
        copies.retain(|other, (read_at, _)| *other != key && read_at.elapsed() < COPY_LIFE);
        copies.extend(data.map(|data| (key, (Instant::now(), data))));
    }

    fn get(&self, key: &(String, String)) -> Option<Data> {
        let copies = self.0.lock();
        let (read_at, data) = copies.get(key)?;
        (read_at.elapsed() < COPY_LIFE).then(|| data.clone())
    }
}

/// Reads the passwords of one cluster.
pub(super) struct Passwords<'a> {
    pub(super) writer: &'a Writer,
    pub(super) copies: &'a Copies,
    pub(super) coordinator: &'a Subject,
    /// Whether the cluster has pods, or has opened its volume.
    pub(super) are_in_use: bool,
}

impl Passwords<'_> {
    /// The peers' password, and the condition `SecretsIntact`.
    pub(super) async fn read(&self) -> Result<(Password, Finding), Finding> {
        let name = self.coordinator.object.name_any();
        let (of_clients, of_peers) = (client_secret(&name), peer_secret(&name));
        let secrets = [
            self.secret(&of_clients, "the one that the clients have").await?,
            self.secret(
                &of_peers,
                "its former one, or with a new one at the cost of a minute's outage",
            )
            .await?,
        ];
        let password = parse(&secrets[1])?;
        if password == parse(&secrets[0])? {
            let message = format!("the Secrets `{of_clients}` and `{of_peers}` must differ");
            return Err(Finding::fault("BadPassword", message));
        }
        let intact = || Finding::holds("Intact", "both password Secrets are in place");
        Ok((password, secrets.iter().find_map(warning).unwrap_or_else(intact)))
    }

    /// `which` tells a user the password to make a lost Secret with.
    async fn secret(&self, name: &str, which: &str) -> Result<Secret, Finding> {
        let key = (self.writer.namespace.clone(), name.to_owned());
        let secret = match self.writer.get::<Secret>(name).await? {
            Some(secret) => secret,
            None if !self.are_in_use => self.generate(name).await?,
            None => {
                let message = format!(
                    "the Secret `{name}` is gone. Running pods keep its password, and no new pod can \
                     start. Run `kubectl create secret generic {name} --from-literal \
                     {PASSWORD_KEY}=PASSWORD` with {which}"
                );
                let data = self.copies.get(&key).ok_or(Finding::fault("SecretDeleted", message))?;
                let mut secret = new_secret(name, data);
                secret.annotations_mut().insert(labels::RESTORED.into(), "true".into());
                self.writer.create(&secret).await?
            }
        };
        // Whatever has made another Secret may want to make it again, and must find its name free.
        self.copies.set(key, secret.data.clone().filter(|_| labels::is_managed(&secret)));
        Ok(secret)
    }

    async fn generate(&self, name: &str) -> Result<Secret, Finding> {
        let password = Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_LENGTH);
        let data = Data::from([(PASSWORD_KEY.into(), ByteString(password.into_bytes()))]);
        let secret = self.writer.create(&new_secret(name, data)).await?;
        let message = format!("made the Secret `{name}` with a new password");
        self.writer.tell(self.coordinator, &Finding::holds("PasswordGenerated", message)).await;
        Ok(secret)
    }
}

fn new_secret(name: &str, data: Data) -> Secret {
    typed(json!({ "metadata": { "name": name, "labels": labels::common() }, "data": data }))
}

fn parse(secret: &Secret) -> Result<Password, Finding> {
    let bytes = secret.data.as_ref().and_then(|data| data.get(PASSWORD_KEY));
    Password::from_file(bytes.map_or(&[], |bytes| &bytes.0)).map_err(|error| {
        let name = secret.name_any();
        let message = format!("mend the key `{PASSWORD_KEY}` of the Secret `{name}`: {error}");
        Finding::fault("BadPassword", message)
    })
}

/// What a user should do about a Secret that works for now.
fn warning(secret: &Secret) -> Option<Finding> {
    let name = secret.name_any();
    if secret.annotations().contains_key(labels::RESTORED) {
        let message = format!(
            "the Secret `{name}` was deleted, and is back with the same password. To change the \
             password, edit the Secret. To dismiss this, run `kubectl annotate secret {name} {}-`",
            labels::RESTORED
        );
        return Some(Finding::fault("SecretRestored", message));
    }
    let message = format!(
        "Kubernetes deletes the Secret `{name}` with its owners, even under running pods; run \
         `kubectl patch secret {name} -p '{{\"metadata\": {{\"ownerReferences\": null}}}}'`"
    );
    let is_owned = labels::is_managed(secret) && !secret.owner_references().is_empty();
    is_owned.then(|| Finding::fault("SecretOwned", message))
}
