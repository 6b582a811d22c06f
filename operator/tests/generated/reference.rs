//! The page that lists every field, made from the definitions' schemas.

use atoll_api::resources::{API_VERSION, definitions};
use serde_json::{Value, json};

const HEAD: &str = "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";

pub(crate) fn page() -> String {
    let mut page = format!(
        "# Resources\n\nAll kinds have `apiVersion: {API_VERSION}` and are namespaced. \
         `kubectl get atoll` lists them all, and `kubectl explain` shows this text too.\n"
    );
    let mut pod = String::new();
    for definition in definitions() {
        let names = &definition.spec.names;
        let fields = &json!(definition.spec.versions[0].schema)["openAPIV3Schema"]["properties"];
        page += &format!(
            "\n## {}\n\n{} Its short name is `{}`.\n\n{HEAD}{}{}",
            names.kind,
            description(&fields["spec"]),
            names.short_names.as_ref().unwrap()[0],
            rows("spec", &fields["spec"]),
            rows("status", &fields["status"]),
        );
        if let Some(settings) = fields["spec"]["properties"].get("pod") {
            pod = rows("spec.pod", settings);
        }
    }
    format!(
        "{page}\n## Pod settings\n\nThese are the same for a `Coordinator` and a `BuddyGroup`. `atoll up` ignores them, and `image`.\n\n{HEAD}{pod}"
    )
}

fn rows(path: &str, schema: &Value) -> String {
    let mut text = String::new();
    let fields = schema["properties"].as_object().into_iter().flatten();
    // The fields of Kubernetes's own types have no description here.
    for (name, field) in fields.filter(|(_, field)| field.get("description").is_some()) {
        let is_required =
            schema["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
        let default = match field.get("default") {
            _ if is_required => "Required".into(),
            Some(default) if path.starts_with("spec") && default != "" => code(default),
            _ => String::new(),
        };
        let kind = match (name.as_str(), field["enum"].as_array()) {
            ("pod", _) => "[Pod settings](#pod-settings)".into(),
            (_, Some(values)) => Vec::from_iter(values.iter().map(code)).join(", "),
            _ => field["type"].as_str().unwrap().into(),
        };
        text += &format!("| `{path}.{name}` | {kind} | {default} | {} |\n", description(field));
        if name != "pod" {
            text += &rows(&format!("{path}.{name}"), field);
            text += &rows(&format!("{path}.{name}[]"), &field["items"]);
        }
    }
    text
}

fn code(value: &Value) -> String {
    format!("`{}`", value.as_str().map_or_else(|| value.to_string(), String::from))
}

fn description(schema: &Value) -> String {
    schema["description"].as_str().unwrap().replace('\n', " ")
}
