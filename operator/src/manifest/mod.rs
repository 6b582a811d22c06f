//! Reads resources from YAML, and says where in the file anything is wrong.

mod node;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use atoll_api::Eviction;
use atoll_api::quantity::ByteSize;
use atoll_api::resources::{API_VERSION, BuddyGroup, Coordinator, Role, StorageVolume};
use atoll_placement::Escape;
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use self::node::{Mismatch, Node};
use crate::resolve::{Cluster, Flaw, Resources};

const QUICKSTART: &str = include_str!("../../../manifests/quickstart.yaml");
/// The largest file.
const MAX_FILE: ByteSize = ByteSize::mebibytes(32);
/// The most values in one document, which is in memory whole. A `List` is one document.
const MAX_VALUES: usize = 2_000_000;
/// How deep they nest. The schema of a CustomResourceDefinition goes deep.
const MAX_DEPTH: usize = 128;
/// How much of a line an error quotes.
const QUOTED_BYTES: usize = 200;

/// A file that cannot be run. It shows as `FILE:LINE: what is wrong`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
    /// A line about each document that is not run, such as a `Namespace`.
    pub skipped: Vec<String>,
    /// The first of those that may have been meant as one of the cluster's resources.
    lookalike: Option<ManifestError>,
}

/// A resource of Atoll's, whose `apiVersion` and `kind` have been read.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document<Spec> {
    #[serde(default, rename = "apiVersion")]
    _api_version: IgnoredAny,
    #[serde(default, rename = "kind")]
    _kind: IgnoredAny,
    metadata: Metadata,
    spec: Option<Spec>,
    /// What `kubectl get -o yaml` adds.
    #[serde(default, rename = "status")]
    _status: IgnoredAny,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
}

/// What is wrong at a line. 0 is no line.
struct Mistake(u64, String);

impl From<Mismatch> for Mistake {
    fn from(mismatch: Mismatch) -> Self {
        Self(mismatch.line.unwrap_or(0), mismatch.to_string())
    }
}

/// Reads a file as text, which is UTF-8 unless a byte-order mark says otherwise.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    decode(File::open(path)?)
}

fn decode(bytes: impl Read) -> io::Result<String> {
    let (mut limited, mut text) = (bytes.take(MAX_FILE.0 + 1), String::new());
    let result = DecodeReaderBytesBuilder::new().build(&mut limited).read_to_string(&mut text);
    if limited.limit() == 0 {
        return Err(io::Error::other(format!("the file is over the limit of {MAX_FILE}")));
    }
    result.map(|_| text)
}

impl Manifest {
    /// The built-in `manifests/quickstart.yaml`.
    pub fn quickstart() -> Self {
        Self::parse("quickstart.yaml", QUICKSTART).expect("the quickstart is valid")
    }

    /// Reads a file.
    pub fn read(path: &Path) -> Result<Self, ManifestError> {
        let file = path.escaped().to_string();
        match read_text(path) {
            Ok(text) => Self::parse(&file, &text),
            Err(error) => Err(ManifestError { place: file, message: error.to_string() }),
        }
    }

    /// Parses the content of the file named `file`.
    pub fn parse(file: &str, text: &str) -> Result<Self, ManifestError> {
        let mut manifest = Self { file: file.to_owned(), ..Self::default() };
        // Files that were joined together have a byte-order mark each.
        let text = text.replace('\u{feff}', "");
        let added = documents(&mut text.as_bytes()).try_for_each(|node| manifest.add(&node?, None));
        let Err(Mistake(line, mut message)) = added else { return Ok(manifest) };
        if let Some(source) = line.checked_sub(1).and_then(|n| text.lines().nth(n as usize)) {
            let quoted = &source[..source.floor_char_boundary(QUOTED_BYTES)];
            message += &format!("\n  {line} | {}", quoted.escaped());
        }
        Err(ManifestError { place: manifest.place(line), message })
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
        let Resources { volumes, coordinators, groups } = &self.resources;
        let lacks_a_kind = volumes.is_empty() || coordinators.is_empty() || groups.is_empty();
        if let Some(lookalike) = self.lookalike.clone().filter(|_| lacks_a_kind) {
            return Err(lookalike);
        }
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

    /// The items of a list such as a `ServiceList` may leave their type to it.
    fn add(&mut self, node: &Node, of_list: Option<(&str, &str)>) -> Result<(), Mistake> {
        let header = |name: &str, default| {
            let own = node.field(name).and_then(|field| Some((field.line, field.text()?)));
            let missing = || Mistake(node.line, format!("this is no resource: it has no `{name}`"));
            own.or(Some(node.line).zip(default)).ok_or_else(missing)
        };
        let (version, kind) = of_list.filter(|(_, kind)| !kind.is_empty()).unzip();
        let (version_line, version) = header("apiVersion", version)?;
        let (line, kind) = header("kind", kind)?;
        let items = node.field("items").and_then(Node::items);
        if items.is_some() || kind == "List" {
            let of_list = kind.strip_suffix("List").map(|item_kind| (version, item_kind));
            return items.unwrap_or_default().iter().try_for_each(|item| self.add(item, of_list));
        }

        let unknown_version =
            || format!("unknown apiVersion `{}`, expected {API_VERSION}", version.escaped());
        if version.split('/').next() != API_VERSION.split('/').next() {
            if matches!(kind, "StorageVolume" | "Coordinator" | "BuddyGroup") {
                self.suspect(version_line, unknown_version());
            }
            let place = self.place(line);
            self.skipped.push(format!("{place}: {} is not an Atoll resource", kind.escaped()));
            return Ok(());
        }
        if version != API_VERSION {
            return Err(Mistake(version_line, unknown_version()));
        }
        match kind {
            "StorageVolume" => {
                let (name, spec) = self.resource(node, kind, line)?;
                self.resources.volumes.push(StorageVolume::new(&name, spec));
            }
            "Coordinator" => {
                let (name, spec) = self.resource(node, kind, line)?;
                self.resources.coordinators.push(Coordinator::new(&name, spec));
            }
            "BuddyGroup" => {
                let (name, spec) = self.resource(node, kind, line)?;
                self.resources.groups.push(BuddyGroup::new(&name, spec));
            }
            "Migration" => {
                let message = "a Migration is for Kubernetes; under `atoll up`, run `atoll drain`";
                self.suspect(line, message.into());
                self.skipped.push(format!("{}: {message}", self.place(line)));
            }
            other => {
                let expected = "expected one of StorageVolume, Coordinator, BuddyGroup";
                return Err(Mistake(
                    line,
                    format!("unknown kind `{}`, {expected}", other.escaped()),
                ));
            }
        }
        Ok(())
    }

    /// `line` is that of its kind.
    fn resource<Spec: DeserializeOwned>(
        &mut self,
        node: &Node,
        kind: &str,
        line: u64,
    ) -> Result<(String, Spec), Mistake> {
        let Document { metadata: Metadata { name }, spec, .. } =
            Document::<Spec>::deserialize(node)?;
        let spec = match spec {
            Some(spec) => spec,
            None => Spec::deserialize(&Node::empty_map(line))
                .map_err(|error| Mistake(line, format!("spec: {error}")))?,
        };
        let name_field = node.field("metadata").and_then(|metadata| metadata.field("name"));
        let name_line = name_field.map_or(line, |name| name.line);
        if !is_valid_name(&name) {
            let rule = "up to 40 lowercase letters, digits and `-`, with no `-` at either end";
            let message = format!("`{}` is not a valid name; use {rule}", name.escaped());
            return Err(Mistake(name_line, message));
        }

        let key = |field: &str| (kind.to_owned(), name.clone(), field.to_owned());
        if let Some(first) = self.places.insert(key(""), self.place(line)) {
            let message = format!("{kind} `{name}` is declared twice, first at {first}");
            return Err(Mistake(name_line, message));
        }
        for (field, _) in node.field("spec").map(Node::fields).unwrap_or_default() {
            self.places.insert(key(field.text().unwrap_or_default()), self.place(field.line));
        }
        Ok((name, spec))
    }

    fn suspect(&mut self, line: u64, message: String) {
        let place = self.place(line);
        self.lookalike.get_or_insert(ManifestError { place, message });
    }

    fn place(&self, line: u64) -> String {
        if line == 0 { self.file.clone() } else { format!("{}:{line}", self.file) }
    }
}

/// The documents of a YAML stream, one at a time. Like `kubectl`, it also takes JSON objects that
/// follow each other with no `---` between them.
fn documents<'a>(text: &'a mut &[u8]) -> Box<dyn Iterator<Item = Result<Node, Mistake>> + 'a> {
    let bytes = *text;
    let mut json = serde_json::Deserializer::from_slice(bytes).into_iter::<IgnoredAny>();
    let is_json = bytes.trim_ascii_start().starts_with(b"{");
    if is_json && matches!((json.next(), json.next()), (Some(Ok(_)), Some(Ok(_)))) {
        let all = serde_json::Deserializer::from_slice(bytes).into_iter::<serde_json::Value>();
        let as_mistake = |error: serde_json::Error| Mistake(error.line() as u64, error.to_string());
        return Box::new(all.map(move |json| json.map(Node::from).map_err(as_mistake)));
    }
    let mut budget = serde_saphyr::Budget::default();
    (budget.max_nodes, budget.max_events) = (MAX_VALUES, 2 * MAX_VALUES);
    (budget.max_depth, budget.enforce_alias_anchor_ratio) = (MAX_DEPTH, false);
    let options = serde_saphyr::options! {
        budget: Some(budget),
        // `y` and `no` are text until a field asks for a boolean.
        strict_booleans: true,
        // Other kinds may hold what looks like a huge number, such as the hash `12e34567`, or bytes.
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
        ignore_binary_tag_for_string: true,
    };
    let nodes = serde_saphyr::read_with_options::<_, Node>(text, options);
    Box::new(nodes.map(|node| node.map_err(|error| syntax_mistake(&error))))
}

/// The parser's message without its own account of the place.
fn syntax_mistake(error: &serde_saphyr::Error) -> Mistake {
    let message =
        error.without_snippet().render_with_formatter(&serde_saphyr::UserMessageFormatter);
    let what = message.rsplit_once(" at line ").map_or(message.as_str(), |(what, _)| what);
    Mistake(error.location().map_or(0, |at| at.line()), what.to_owned())
}

/// Short enough for the names of pods that are made from it.
fn is_valid_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    (1..=40).contains(&name.len()) && name.chars().all(allowed) && name.trim_matches('-') == name
}

#[cfg(test)]
mod tests;
