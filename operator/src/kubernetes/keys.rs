//! A cluster's Secrets: what the operator needs to call its pods, and what is wrong with the rest.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;

use atoll_api::net::Dialer;
use atoll_api::password::Password;
use atoll_api::resources::CoordinatorSpec;
use atoll_api::tls::{AUTHORITY_KEY, CERTIFICATE_KEY, Connector, Identity, PRIVATE_KEY_KEY};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};

use super::conditions::Finding;
use super::passwords::Passwords;
use super::pod::TLS_VOLUME;
use super::writer::Writer;
use crate::peers::Peer;

pub(super) struct Keys {
    password: Password,
    /// By the name of a Secret. In a roll, pods have different ones.
    dialers: HashMap<String, Dialer>,
    /// What is wrong with a Secret that pods can do without, or have a good copy of.
    pub(super) flaw: Option<Finding>,
    /// The condition `SecretsIntact`.
    pub(super) intact: Finding,
}

impl Keys {
    /// Fails if a new pod could not start.
    pub(super) async fn read(
        passwords: Passwords<'_>,
        spec: &CoordinatorSpec,
        pods: &[&Pod],
    ) -> Result<Self, Finding> {
        let writer = passwords.writer;
        let (password, intact) = passwords.read().await?;
        let wanted = spec.tls.as_ref().map(|tls| tls.secret.as_str());
        let in_use = pods.iter().filter_map(|pod| tls_secret_of(pod));
        let mut dialers = HashMap::new();
        for secret in BTreeSet::from_iter(in_use.chain(wanted)) {
            match dialer(writer, secret).await {
                Ok(dialer) => _ = dialers.insert(secret.to_owned(), dialer),
                Err(fault) if Some(secret) == wanted => return Err(fault),
                // Its pods count as silent, unless the wanted certificate suits them too.
                Err(_) => {}
            }
        }
        Ok(Self { password, dialers, flaw: check_users(writer, spec).await?, intact })
    }

    pub(super) fn peer(&self, pod: &Pod, address: SocketAddr) -> Peer {
        let secured = tls_secret_of(pod)
            .and_then(|secret| self.dialers.get(secret).or(self.dialers.values().next()));
        Peer::new(address, &secured.cloned().unwrap_or_default(), Some(self.password.clone()))
    }
}

fn tls_secret_of(pod: &Pod) -> Option<&str> {
    let volumes = pod.spec.as_ref()?.volumes.as_ref()?;
    volumes.iter().find(|volume| volume.name == TLS_VOLUME)?.secret.as_ref()?.secret_name.as_deref()
}

/// `field` is the one of the spec that names it.
async fn data(
    writer: &Writer,
    name: &str,
    field: &str,
) -> Result<BTreeMap<String, ByteString>, Finding> {
    let found = writer.get::<Secret>(name).await?;
    let message = format!("there is no Secret `{name}`; make it, or correct spec.{field}");
    Ok(found.ok_or_else(|| Finding::fault("SecretNotFound", message))?.data.unwrap_or_default())
}

async fn dialer(writer: &Writer, name: &str) -> Result<Dialer, Finding> {
    let data = data(writer, name, "tls.secret").await?;
    let file = |key| data.get(key).map_or(&[][..], |bytes| &bytes.0);
    let identity =
        Identity::parse(file(CERTIFICATE_KEY), file(PRIVATE_KEY_KEY), file(AUTHORITY_KEY))
            .map_err(|e| {
                Finding::fault("BadCertificate", format!("mend the Secret `{name}`: {e}"))
            })?;
    Ok(Connector::dialer(move || identity.connector.clone(), Dialer::default(), false))
}

/// The inner finding names each user whose entry is unusable.
async fn check_users(writer: &Writer, spec: &CoordinatorSpec) -> Result<Option<Finding>, Finding> {
    let Some(name) = spec.credentials.as_ref().and_then(|own| own.users_secret.as_ref()) else {
        return Ok(None);
    };
    let users = data(writer, name, "credentials.usersSecret").await?;
    let flaws = Vec::from_iter(users.iter().filter_map(|(user, file)| {
        let why = atoll_server::access::check_user(user, &file.0).err()?;
        Some(format!("mend the key `{user}` of the Secret `{name}`: {why}"))
    }));
    Ok((!flaws.is_empty()).then(|| Finding::fault("BadUser", flaws.join("; "))))
}
