//! The parts of a schema that several kinds of resource share.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::core::Rule;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

/// Keeps a name fit for the Pods, Services and labels that are made from it.
pub(super) fn name_rule() -> Rule {
    Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')").message(
        "a name has up to 40 lowercase letters, digits and '-', begins with a letter, and does \
         not end with '-'",
    )
}

/// The rules of a [`crate::quantity::ByteSize`] of at least `least`.
pub(super) fn size_rules(least: &str) -> Value {
    let is_size = "self.matches('^[0-9]+([.][0-9]+)? ?([kKMGT]|[KMGT]i)?B?$')";
    let is_enough = format!("!isQuantity(self) || !quantity(self).isLessThan(quantity('{least}'))");
    json!([
        { "rule": is_size, "message": "write a number and a unit, such as 512Mi or 2Gi" },
        { "rule": is_enough, "message": format!("must be at least {least}") },
    ])
}

/// The rule of a number from `least` to `most`.
pub(super) fn range_rules(least: u32, most: u32) -> Value {
    json!([{
        "rule": format!("self >= {least} && self <= {most}"),
        "message": format!("choose from {least} to {most}"),
    }])
}

/// The schema of one of Kubernetes's own types. Its manual is left out, since it would make a
/// definition too large for `kubectl apply`.
pub(super) fn built_in<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    let mut schema = T::json_schema(generator);
    RecursiveTransform(|schema: &mut Schema| _ = schema.remove("description"))
        .transform(&mut schema);
    schema
}

pub(super) fn conditions(generator: &mut SchemaGenerator) -> Schema {
    let mut schema = built_in::<Vec<Condition>>(generator);
    schema.insert("x-kubernetes-list-type".into(), json!("map"));
    schema.insert("x-kubernetes-list-map-keys".into(), json!(["type"]));
    schema
}
