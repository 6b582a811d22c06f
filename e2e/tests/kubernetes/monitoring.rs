//! A real Prometheus, the dashboard and the alert rules.

use std::fs;
use std::process::Stdio;

use atoll_e2e::PortBlock;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Map, Value, json};

use crate::harness::Strictness::Retried;
use crate::harness::{Load, ROOT, Sandbox, until, until_true};

/// One object of the chart `atoll`.
async fn rendered(sandbox: &Sandbox, value: &str) -> Value {
    let flags = format!("--set {value}.enabled=true --show-only templates/monitoring.yaml");
    serde_saphyr::from_str(
        &sandbox.run(&format!("helm template quickstart charts/atoll {flags}")).await,
    )
    .unwrap()
}

/// Debian's Prometheus cannot discover pods, so this gives one the labels that discovery would.
fn target(pod: &Pod, port_name: &Value) -> Value {
    let ports = json!(pod.spec)["containers"][0]["ports"].take();
    let port = ports.as_array().unwrap().iter().find(|port| port["name"] == *port_name).unwrap();
    let meta =
        |key: &str| format!("__meta_kubernetes_pod_label_{}", key.replace(['.', '/', '-'], "_"));
    let mut labels =
        Map::from_iter(pod.labels().iter().map(|(key, value)| (meta(key), json!(value))));
    labels.extend([
        ("namespace".into(), json!(pod.namespace())),
        ("pod".into(), json!(pod.name_any())),
    ]);
    let ip = pod.status.as_ref().unwrap().pod_ip.as_ref().unwrap().parse().unwrap();
    let address = std::net::SocketAddr::new(ip, port["containerPort"].as_u64().unwrap() as u16);
    json!({ "targets": [address], "labels": labels })
}

/// What the Prometheus Operator would make of the chart's PodMonitor.
async fn scrape_config(sandbox: &Sandbox) -> Value {
    let monitor = rendered(sandbox, "podMonitor").await["spec"].take();
    let labels = monitor["selector"]["matchLabels"].as_object().unwrap();
    let selector =
        Vec::from_iter(labels.iter().map(|(k, v)| format!("{k}={}", v.as_str().unwrap())));
    let endpoint = &monitor["podMetricsEndpoints"][0];
    let relabelings = endpoint["relabelings"].to_string().replace("Label", "_label");
    let pods = sandbox.pods(&selector.join(",")).await;
    json!({
        "job_name": "pod-monitor",
        "static_configs": Vec::from_iter(pods.iter().map(|pod| target(pod, &endpoint["port"]))),
        "relabel_configs": serde_json::from_str::<Value>(&relabelings).unwrap(),
    })
}

#[tokio::test]
async fn every_query_of_the_dashboard_returns_data_and_no_alert_is_raised() {
    let sandbox = Sandbox::shared("monitor").await.with_cluster().await;
    let load = Load::start(&sandbox, Retried).await;
    let (folder, port) = (tempfile::tempdir().unwrap(), PortBlock::claim().unwrap());
    let rules = rendered(&sandbox, "prometheusRule").await["spec"].take();
    let config = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "rule_files": ["rules.yaml"],
        "scrape_configs": [scrape_config(&sandbox).await],
    });
    fs::write(folder.path().join("rules.yaml"), rules.to_string()).unwrap();
    fs::write(folder.path().join("prometheus.yaml"), config.to_string()).unwrap();
    let (address, path) = (format!("127.0.0.1:{}", port.first), folder.path().display());
    let mut prometheus = sandbox.command(&format!(
        "exec prometheus --config.file {path}/prometheus.yaml --storage.tsdb.path {path}/data \
         --web.listen-address {address}"
    ));
    let _prometheus = prometheus.stderr(Stdio::null()).spawn().unwrap();

    let query = async |expression: &str| {
        let expression = expression
            .replace("$namespace", &sandbox.namespace)
            .replace("$coordinator", "quickstart")
            .replace("$__rate_interval", "1m");
        let line = format!(r#"promtool query instant -o json http://{address} "$(cat)""#);
        let samples: Vec<Value> =
            serde_json::from_str(&sandbox.attempt(&line, &expression).await.ok()?).ok()?;
        let values = samples
            .iter()
            .map(|sample| sample["value"][1].as_str().unwrap().parse::<f64>().unwrap());
        values.filter(|value| !value.is_nan()).reduce(f64::max)
    };
    until_true("all five pods are scraped", async || query("sum(up)").await == Some(5.0)).await;
    sandbox.client().await.drain("quickstart-node-0").await.unwrap();

    let dashboard = rendered(&sandbox, "dashboard").await["data"]["atoll.json"].take();
    let dashboard: Value = serde_json::from_str(dashboard.as_str().unwrap()).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            let expression = target["expr"].as_str().unwrap();
            let is_quiet = ["unowned", "failures", "failovers", "no_room"]
                .iter()
                .any(|word| expression.contains(word));
            let expected =
                async || query(expression).await.filter(|most| (*most == 0.0) == is_quiet);
            until(&format!("{expression} has data"), expected).await;
        }
    }
    for variable in &dashboard["templating"]["list"].as_array().unwrap()[1..] {
        let arguments = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (series, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
        assert_eq!(
            query(&format!("count({series} and on ({label}) up{{{label}!=''}})")).await,
            Some(2.0)
        );
    }

    // A rule on a series that does not exist would never fire.
    for rule in rules["groups"][0]["rules"].as_array().unwrap() {
        let pieces = Vec::from_iter(rule["expr"].as_str().unwrap().split_inclusive('}'));
        for piece in pieces.into_iter().filter(|piece| piece.ends_with('}')) {
            let start = piece[..piece.find('{').unwrap()].rfind([' ', '(']).map_or(0, |at| at + 1);
            assert!(query(&piece[start..]).await.is_some(), "{piece}");
        }
    }
    assert_eq!(query("ALERTS{alertstate='firing'}").await, None);
    load.finish(&sandbox.client().await).await;
}

#[tokio::test]
async fn every_alert_is_tested_and_says_what_to_do() {
    const TESTS: &str = "e2e/tests/kubernetes/alerts.test.yaml";
    let sandbox = Sandbox::shared("alerts").await;
    sandbox.run(&format!("promtool test rules {TESTS}")).await;
    let tests = fs::read_to_string(format!("{ROOT}/{TESTS}")).unwrap();
    let of_operator = "helm template a charts/atoll-operator --set prometheusRule.enabled=true \
                       --show-only templates/monitoring.yaml";
    let charts: [Value; 2] = [
        rendered(&sandbox, "prometheusRule").await,
        serde_saphyr::from_str(&sandbox.run(of_operator).await).unwrap(),
    ];
    for rule in charts.iter().flat_map(|c| c["spec"]["groups"][0]["rules"].as_array().unwrap()) {
        assert!(
            tests.contains(&rule["alert"].to_string()) && rule["annotations"]["action"].is_string(),
            "{rule}"
        );
    }
}
