//! The files that are generated from the resource types. A test fails if its file has drifted.
//!
//! `ATOLL_REGENERATE=1 cargo test --workspace --test generated` writes them anew.
#![allow(clippy::unwrap_used)]

mod reference;
mod values;

use std::path::Path;
use std::{env, fs};

use atoll_api::resources::definitions;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::ResourceExt;

const NOTICE: &str = "Generated from api/src/resources by operator/tests/generated.";

#[track_caller]
fn check_file(path: &str, expected: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if env::var_os("ATOLL_REGENERATE").is_some() {
        fs::write(&file, expected).unwrap();
    }
    assert!(
        fs::read_to_string(file).is_ok_and(|found| found == expected),
        "{path} has drifted; run `ATOLL_REGENERATE=1 cargo test --workspace --test generated`"
    );
}

fn yaml(definition: &CustomResourceDefinition) -> String {
    format!("---\n{}", serde_saphyr::to_string(definition).unwrap())
}

#[test]
fn the_definitions_are_current() {
    for definition in definitions() {
        let path = format!("crds/{}.yaml", definition.spec.names.plural);
        check_file(&path, &format!("# {NOTICE}\n{}", yaml(&definition)));
    }
}

/// They are templates, because Helm never upgrades what is in a chart's `crds` folder.
#[test]
fn the_charts_definitions_are_current() {
    let mut text = format!("{{{{- /* {NOTICE} */}}}}\n{{{{- if .Values.crds.install }}}}\n");
    for mut definition in definitions() {
        // Deleting a definition would delete every cluster.
        let keep = [
            ("helm.sh/resource-policy", "keep"),
            ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
        ];
        definition.annotations_mut().extend(keep.map(|(key, value)| (key.into(), value.into())));
        text += &yaml(&definition);
    }
    text += include_str!("../../../crds/claim-protection.yaml");
    check_file("charts/atoll-operator/templates/crds.yaml", &(text + "{{- end }}\n"));
}

#[test]
fn the_reference_is_current() {
    check_file("docs/resources.md", &format!("<!-- {NOTICE} -->\n\n{}", reference::page()));
}

#[test]
fn the_charts_values_schema_is_current() {
    check_file("charts/atoll/values.schema.json", &format!("{:#}\n", values::schema()));
}
