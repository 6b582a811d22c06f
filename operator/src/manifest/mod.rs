//! Reads resources from YAML, and says where in the file anything is wrong.

use std::collections::HashMap;
use std::path::Path;

use atoll_api::Eviction;
use atoll_api::quantity::ByteSize;
use atoll_api::resources::{API_VERSION, BuddyGroup, Coordinator, Role, StorageVolume};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_saphyr::Spanned;

use crate::resolve::{Cluster, Flaw, Resources};

const QUICKSTART: &str = include_str!("../../../manifests/quickstart.yaml");

/// A file that cannot be run. It shows as `FILE:LINE: what is wrong`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {message}")]
pub struct ManifestError {
    place: String,
    message: String,
}

/// Values from the command line that replace those in the file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    /// The `replicas` of the first group.
    pub nodes: Option<u32>,
    /// The `memory` of every group.
    pub memory: Option<ByteSize>,
    /// The `cacheSize` of every group.
    pub cache_size: Option<ByteSize>,
    /// The `eviction` of every home group.
    pub eviction: Option<Eviction>,
}

/// The resources of one file.
#[derive(Debug, Default)]
pub struct Manifest {
    file: String,
    resources: Resources,
    /// Where each resource and each field of its `spec` was set, by kind, name and field.
    places: HashMap<(String, String, String), String>,
    /// The documents that are not Atoll's, such as a `Namespace`.
    pub skipped: Vec<String>,
}

/// What all Kubernetes resources have in common.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Header {
    api_version: Spanned<String>,
    kind: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Document<Spec> {
    #[serde(rename = "apiVersion")]
    _api_version: IgnoredAny,
    kind: Spanned<String>,
    metadata: Metadata,
    spec: Option<Spec>,
    /// What `kubectl get -o yaml` adds.
    #[serde(default, rename = "status")]
    _status: IgnoredAny,
}

#[derive(Deserialize)]
struct Metadata {
    name: Spanned<String>,
}

impl Manifest {
    /// The built-in `manifests/quickstart.yaml`.
    pub fn quickstart() -> Self {
        Self::parse("quickstart.yaml", QUICKSTART.as_bytes()).expect("the quickstart is valid")
    }

    /// Reads a file.
    pub fn read(path: &Path) -> Result<Self, ManifestError> {
        let file = path.display().to_string();
        match std::fs::read(path) {
            Ok(bytes) => Self::parse(&file, &bytes),
            Err(error) => Err(ManifestError { place: file, message: error.to_string() }),
        }
    }

    /// Parses the content of the file named `file`.
    pub fn parse(file: &str, bytes: &[u8]) -> Result<Self, ManifestError> {
        let mut manifest = Self { file: file.to_owned(), ..Self::default() };
        let text = decode(bytes)
            .map_err(|line| manifest.error_at(line, "this is not UTF-8; save the file as UTF-8"))?;
        documents(&text).iter().try_for_each(|document| manifest.add(document))?;
        Ok(manifest)
    }

    /// Whether it has settings that only Kubernetes can meet.
    pub fn asks_for_security(&self) -> bool {
        self.resources
            .coordinators
            .iter()
            .any(|c| c.spec.tls.is_some() || c.spec.credentials.is_some())
    }

    /// Applies flags. An error in a value then names the flag.
    pub fn with_overrides(mut self, overrides: Overrides) -> Self {
        for (index, group) in self.resources.groups.iter_mut().enumerate() {
            let name = group.metadata.name.clone().unwrap_or_default();
            let mut set_by = |field: &str, flag: &str| {
                self.places.insert(("BuddyGroup".into(), name.clone(), field.into()), flag.into());
            };
            if let Some(nodes) = overrides.nodes.filter(|_| index == 0) {
                group.spec.replicas = nodes;
                group.spec.max_replicas = group.spec.max_replicas.map(|most| most.max(nodes));
                set_by("replicas", "--nodes");
            }
            if let Some(memory) = overrides.memory {
                group.spec.memory = memory;
                set_by("memory", "--memory");
            }
            if let Some(cache_size) = overrides.cache_size {
                group.spec.cache_size = Some(cache_size);
                set_by("cacheSize", "--cache-size");
            }
            if let Some(eviction) = overrides.eviction.filter(|_| group.spec.role == Role::Home) {
                group.spec.eviction = eviction;
            }
        }
        self
    }

    /// The one cluster that the file declares.
    pub fn cluster(&self) -> Result<Cluster, ManifestError> {
        let in_file = |message: String| ManifestError { place: self.file.clone(), message };
        let (clusters, flaws) = self.resources.resolve();
        if let Some(flaw) = flaws.first() {
            return Err(self.locate(flaw));
        }
        let [cluster] = <[_; 1]>::try_from(clusters).map_err(|all| {
            in_file(format!(
                "it declares {} Coordinator resources; it needs exactly one",
                all.len()
            ))
        })?;
        if self.resources.groups.iter().all(|group| group.spec.replicas == 0) {
            return Err(in_file(
                "it declares no node; it needs a BuddyGroup with at least one replica".into(),
            ));
        }
        Ok(cluster)
    }

    fn locate(&self, flaw: &Flaw) -> ManifestError {
        let place_of =
            |field: &str| self.places.get(&(flaw.kind.into(), flaw.name.clone(), field.into()));
        let place = place_of(flaw.field).or_else(|| place_of("")).unwrap_or(&self.file).clone();
        let message = if place.starts_with("--") { flaw.message.clone() } else { flaw.to_string() };
        ManifestError { place, message }
    }

    fn add(&mut self, text: &str) -> Result<(), ManifestError> {
        let Some(Header { api_version, kind }) = self.deserialize(text)? else { return Ok(()) };
        let is_ours = matches!(kind.value.as_str(), "StorageVolume" | "Coordinator" | "BuddyGroup");
        if !is_ours && !api_version.value.starts_with("atoll.dev") {
            self.skipped.push(format!("{}: {}", self.place(line(&kind)), kind.value));
            return Ok(());
        }
        if api_version.value != API_VERSION {
            let message =
                format!("unknown apiVersion `{}`, expected {API_VERSION}", api_version.value);
            return Err(self.error_at(line(&api_version), &message));
        }
        match kind.value.as_str() {
            "StorageVolume" => {
                let (name, spec) = self.resource(text)?;
                self.resources.volumes.push(StorageVolume::new(&name, spec));
            }
            "Coordinator" => {
                let (name, spec) = self.resource(text)?;
                self.resources.coordinators.push(Coordinator::new(&name, spec));
            }
            "BuddyGroup" => {
                let (name, spec) = self.resource(text)?;
                self.resources.groups.push(BuddyGroup::new(&name, spec));
            }
            "Migration" => {
                let message = "a Migration is for Kubernetes; under `atoll up`, run `atoll drain`";
                return Err(self.error_at(line(&kind), message));
            }
            other => {
                let message = format!(
                    "unknown kind `{other}`, expected one of StorageVolume, Coordinator, BuddyGroup"
                );
                return Err(self.error_at(line(&kind), &message));
            }
        }
        Ok(())
    }

    fn resource<Spec: DeserializeOwned>(
        &mut self,
        text: &str,
    ) -> Result<(String, Spec), ManifestError> {
        let Document::<Spec> { kind, metadata: Metadata { name }, spec, .. } =
            self.deserialize(text)?;
        let spec = match spec {
            Some(spec) => spec,
            None => serde_saphyr::from_str("{}")
                .map_err(|error| self.error_at(line(&kind), &format!("spec: {}", plain(&error))))?,
        };
        if !is_valid_name(&name.value) {
            let rule = "up to 40 lowercase letters, digits and `-`, with no `-` at either end";
            return Err(self.error_at(
                line(&name),
                &format!("`{}` is not a valid name; use {rule}", name.value),
            ));
        }

        let key = |field: String| (kind.value.clone(), name.value.clone(), field);
        if let Some(first) = self.places.insert(key(String::new()), self.place(line(&kind))) {
            let message =
                format!("{} `{}` is declared twice, first at {first}", kind.value, name.value);
            return Err(self.error_at(line(&name), &message));
        }
        let fields: Document<HashMap<String, Spanned<IgnoredAny>>> = self.deserialize(text)?;
        for (field, value) in fields.spec.unwrap_or_default() {
            self.places.insert(key(field), self.place(line(&value)));
        }
        Ok((name.value, spec))
    }

    fn deserialize<T: DeserializeOwned>(&self, text: &str) -> Result<T, ManifestError> {
        serde_saphyr::from_str(text).map_err(|error| {
            let Some(line) = error.location().map(|at| at.line()) else {
                return ManifestError { place: self.file.clone(), message: plain(&error) };
            };
            let source = text.lines().nth((line as usize).saturating_sub(1)).unwrap_or_default();
            self.error_at(line, &format!("{}\n  {line} | {source}", plain(&error)))
        })
    }

    fn place(&self, line: u64) -> String {
        format!("{}:{line}", self.file)
    }

    fn error_at(&self, line: u64, message: &str) -> ManifestError {
        ManifestError { place: self.place(line), message: message.to_owned() }
    }
}

fn line<T>(value: &Spanned<T>) -> u64 {
    value.referenced.line()
}

/// The parser's message without its own account of the place.
fn plain(error: &serde_saphyr::Error) -> String {
    let message =
        error.without_snippet().render_with_formatter(&serde_saphyr::UserMessageFormatter);
    message.rsplit_once(" at line ").map_or(message.as_str(), |(what, _)| what).to_owned()
}

/// Short enough for the names of pods that are made from it.
fn is_valid_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    (1..=40).contains(&name.len()) && name.chars().all(allowed) && name.trim_matches('-') == name
}

/// Decodes by the byte-order mark, else as UTF-8, and unifies line ends. The error is a line number.
fn decode(bytes: &[u8]) -> Result<String, u64> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
            .map_err(|_| 1u64)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| {
                bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count() as u64
            })?
            .to_owned(),
    };
    // Files that were joined together have a mark each.
    Ok(text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Splits a stream into its documents, so that each can be read as its kind. Blank lines stand in
/// for those before each, which keeps its line numbers those of the file.
fn documents(text: &str) -> Vec<String> {
    let mut documents = vec![String::new()];
    for (index, line) in text.lines().enumerate() {
        let after_marker = line.strip_prefix("---").or_else(|| line.strip_prefix("..."));
        let line =
            match after_marker.filter(|rest| rest.is_empty() || rest.starts_with([' ', '\t'])) {
                Some(rest) => {
                    documents.push("\n".repeat(index));
                    rest
                }
                None if line.starts_with("%YAML") => "",
                None => line,
            };
        if let Some(document) = documents.last_mut() {
            document.extend([line, "\n"]);
        }
    }
    documents
}

#[cfg(test)]
mod tests;
