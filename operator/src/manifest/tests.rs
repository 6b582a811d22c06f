use serde_json::json;

use super::*;

fn cluster(bytes: &[u8]) -> Result<Cluster, ManifestError> {
    Manifest::parse("f.yaml", &decode(bytes).unwrap())?.cluster()
}

/// Changes the quickstart, and checks that the error names the changed line and has `expected`.
#[track_caller]
fn check_refused(from: &str, to: &str, expected: &str) {
    let line = QUICKSTART[..QUICKSTART.find(from).unwrap()].matches('\n').count() + 1;
    let error = cluster(QUICKSTART.replacen(from, to, 1).as_bytes()).unwrap_err().to_string();
    assert!(error.starts_with(&format!("f.yaml:{line}: ")) && error.contains(expected), "{error}");
}

#[test]
fn the_shipped_manifests_resolve() {
    let names = Vec::from_iter(
        Manifest::quickstart().cluster().unwrap().processes().into_iter().map(|p| p.name),
    );
    let expected = ["coordinator-0", "coordinator-1", "node-0", "node-1", "node-2"];
    assert_eq!(names, expected.map(|name| format!("quickstart-{name}")));

    let s3 = cluster(include_bytes!("../../../manifests/s3.yaml")).unwrap();
    assert_eq!((s3.processes().len(), s3.volume.s3.unwrap().bucket.as_str()), (5, "my-bucket"));
    let shop = cluster(include_bytes!("../../../manifests/shop.yaml")).unwrap();
    assert_eq!(shop.search_keys[0].directory, "shop/items/");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = format!("\u{feff}{QUICKSTART}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let variants = [
        format!("\u{feff}{QUICKSTART}"),
        QUICKSTART.replace('\n', "\r\n"),
        QUICKSTART.replace('\n', "\r"),
        QUICKSTART.replace("---\n", "--- # next\n\u{feff}"),
        format!("%YAML 1.2\n---\n---\n# nothing\n---\n{QUICKSTART}...\n---\nnull\n---"),
        format!("apiVersion: v1\nkind: Namespace\nmetadata: {{name: x}}\n---\n{QUICKSTART}"),
        QUICKSTART.replace("spec:\n  durability: Volume\n", ""),
    ];
    for variant in variants.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(cluster(&variant), cluster(QUICKSTART.as_bytes()), "{}", variant.escape_ascii());
    }
}

#[test]
fn whatever_the_api_server_takes_is_taken() {
    let resources: Vec<serde_json::Value> = serde_saphyr::from_multiple(QUICKSTART).unwrap();
    let [volume, coordinator, group] = &resources[..] else { panic!("{resources:?}") };
    let list =
        |items| json!({ "apiVersion": "v1", "kind": "List", "items": items, "metadata": {} });
    let migration = json!({ "apiVersion": API_VERSION, "kind": "Migration" });
    let namesake = json!({ "apiVersion": "other.example/v1", "kind": "Coordinator" });
    let all = list(json!([volume, migration, namesake, list(json!([coordinator, group]))]));
    let untyped = json!({ "metadata": group["metadata"], "spec": group["spec"] });
    let groups = json!({ "apiVersion": API_VERSION, "kind": "BuddyGroupList", "items": [untyped] });
    for variant in [
        serde_saphyr::to_string(&all).unwrap(),
        format!("{all:#}").replace("  ", "\t"),
        format!("{volume}\n{coordinator:#}\n{groups}"),
        QUICKSTART.replace("kind: BuddyGroup\n", "") + "kind: BuddyGroup\nstatus: {replicas: 3}\n",
        format!("{QUICKSTART}---\napiVersion: v1\nkind: Secret\ndata: [12e34567, !!binary /w==]\n"),
        QUICKSTART.replace("replicas: 3", "replicas: 3.0\n  role:\n  access: null"),
        QUICKSTART.replace("replicas: 2", "<<: {replicas: 2}\n  migration: {followUse: yes}"),
        format!(
            "{QUICKSTART}  pod: {{resources: {{limits: {{cpu: 2}}, requests: {{cpu: 0.5}}}}}}\n"
        ),
    ] {
        let names =
            |cluster: Cluster| Vec::from_iter(cluster.processes().into_iter().map(|p| p.name));
        let expected = cluster(QUICKSTART.as_bytes()).map(names);
        assert_eq!(cluster(variant.as_bytes()).map(names), expected, "{variant}");
    }
}

#[test]
fn a_file_may_have_many_documents_but_has_a_limit() {
    let text = "apiVersion: v1\nkind: Namespace\n---\n".repeat(20_000) + QUICKSTART;
    let manifest = Manifest::parse("f.yaml", &text).unwrap();
    assert!(manifest.skipped.len() == 20_000 && manifest.cluster().is_ok());
    let error = Manifest::read(Path::new("/dev/zero")).unwrap_err();
    assert_eq!(error.to_string(), "/dev/zero: the file is over the limit of 32Mi");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    check_refused("replicas: 3", "replica: 3", "unknown field `replica`");
    check_refused("spec:", "specs:", "unknown field `specs`");
    check_refused("replicas: 3", "replicas: three", "replicas: three");
    check_refused("memory: 256Mi", "memory: 256Mo", "`256Mo` is not a size");
    check_refused("memory: 256Mi", "memory: 256", "at least 64Mi");
    check_refused("memory: 256Mi", "cacheSize: 1Gi", "choose from 1Mi to 192Mi");
    check_refused("leaseDuration: 2s", "leaseDuration: 2", "`2` is not a duration");
    check_refused("replicas: 2", "replicas: 0", "choose from 1 to 5");
    check_refused("memory: 256Mi", "eviction: Lru", "NChanceDist");
    check_refused("memory: 256Mi", "eviction: None\n  role: Remote", "no choice of eviction");
    check_refused("durability: Volume", "durability: Disk", "Disk");
    for (keys, expected) in [
        ("{directory: a}", "give `a` 1 to 16"),
        ("{directory: a, attributes: [x], numbers: [x]}", "the attribute `x` twice"),
        ("{directory: a, numbers: [x]}, {directory: a/, numbers: [y]}", "`a/` is declared twice"),
    ] {
        check_refused("durability: Volume", &format!("searchKeys: [{keys}]"), expected);
    }
    check_refused("kind: BuddyGroup", "kind: Buddygroup", "unknown kind `Buddygroup`");
    check_refused("kind: BuddyGroup", "kind: Migration", "run `atoll drain`");
    check_refused("atoll.dev/v1alpha1", "atol.dev/v1alpha1", "expected atoll.dev/v1alpha1");
    check_refused("name: quickstart", "name: ../up", "not a valid name");
    check_refused(
        "volume: quickstart",
        "volume: quick",
        "no StorageVolume named `quick`, only `quickstart`",
    );
    check_refused("coordinator: quickstart", "coordinator: main", "no Coordinator named `main`");
}

#[test]
fn a_file_must_declare_one_whole_cluster() {
    let error = |text: &str| cluster(text.as_bytes()).unwrap_err().to_string();
    assert!(error("").contains("0 Coordinator resources"));
    assert!(error(&QUICKSTART.replace("replicas: 3", "replicas: 0")).contains("no node"));
    assert!(
        error(&format!("{QUICKSTART}---\n{QUICKSTART}"))
            .contains("declared twice, first at f.yaml:3")
    );
}

#[test]
fn a_bad_flag_is_named_instead_of_the_file() {
    let overrides = Overrides { memory: Some(ByteSize::mebibytes(8)), ..Overrides::default() };
    let error = Manifest::quickstart().with_overrides(overrides).cluster().unwrap_err();
    assert!(error.to_string().starts_with("--memory: a memory of 8Mi"), "{error}");
}
