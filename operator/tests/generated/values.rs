//! The values schema of the chart `atoll`, whose values are mostly the resources' own fields.

use atoll_api::resources::definitions;
use serde_json::{Map, Value, json};

pub(crate) fn schema() -> Value {
    let [volume, coordinator, group, _] = definitions().map(|definition| {
        outline(&json!(definition.spec.versions[0].schema)["openAPIV3Schema"]["properties"]["spec"])
    });
    let (switch, labels) = (
        json!({ "type": "boolean" }),
        json!({ "type": "object", "additionalProperties": { "type": "string" } }),
    );
    let peers = json!({ "type": "array", "items": { "type": "object" } });
    let mut schema = closed(json!({
        "volume": volume,
        "coordinator": without(coordinator, "volume"),
        "group": without(group, "coordinator"),
        "podMonitor": closed(json!({ "enabled": switch, "labels": labels, "interval": { "type": "string" } })),
        "prometheusRule": closed(json!({ "enabled": switch, "labels": labels })),
        "dashboard": closed(json!({ "enabled": switch, "labels": labels })),
        "networkPolicy": closed(json!({
            "enabled": switch, "clients": peers, "operator": peers, "monitoring": peers,
        })),
        // A parent chart passes these on.
        "global": { "type": "object" },
        "enabled": switch,
    }));
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema
}

/// The names and types of Atoll's own fields. The API server checks the rest.
fn outline(schema: &Value) -> Value {
    let fields = schema["properties"].as_object().into_iter().flatten();
    let own = fields.filter(|(_, field)| field.get("description").is_some());
    let own = Map::from_iter(own.map(|(name, field)| (name.clone(), outline(field))));
    match schema.get("enum") {
        Some(values) => json!({ "enum": values }),
        None if own.is_empty() => json!({ "type": schema["type"] }),
        None => closed(own.into()),
    }
}

fn closed(properties: Value) -> Value {
    json!({ "type": "object", "additionalProperties": false, "properties": properties })
}

/// The chart sets each reference itself.
fn without(mut schema: Value, reference: &str) -> Value {
    schema["properties"].as_object_mut().unwrap().remove(reference);
    schema
}
