//! `atoll status`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use atoll_client::{Client, ClusterStatus};
use humantime::format_rfc3339_millis;
use serde_json::{Value, json};

use crate::args;
use crate::output::{counted, note, table};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub(crate) async fn run(client: &Client, args: args::Status) -> anyhow::Result<()> {
    let mut out = io::stdout();
    if !args.watch {
        let status = client.status().await?;
        let text = if args.json { format!("{:#}\n", to_json(&status)) } else { to_text(&status) };
        out.write_all(text.as_bytes())?;
        if args.dismiss_losses {
            client.dismiss_losses(&status.losses).await?;
            note(format_args!("dismissed {}", counted(status.losses.len() as u64, "report")));
        }
        return Ok(());
    }
    let mut shown = None;
    loop {
        match client.status().await {
            Ok(status) if shown.as_ref() == Some(&status) => {}
            Ok(status) => {
                match (args.json, out.is_terminal()) {
                    (true, _) => writeln!(out, "{}", to_json(&status))?,
                    (false, true) => write!(out, "{CLEAR_SCREEN}{}", to_text(&status))?,
                    (false, false) => writeln!(out, "{}", to_text(&status))?,
                }
                shown = Some(status);
            }
            Err(error) => {
                note(format_args!("error: {error}"));
                shown = None;
            }
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

/// The API gives 0 for a process id that is unknown. A script that passed it on to `kill` would
/// signal its own process group.
fn known(pid: u32) -> Option<u32> {
    (pid != 0).then_some(pid)
}

fn pid_text(pid: u32) -> String {
    known(pid).map_or("-".into(), |pid| pid.to_string())
}

fn to_json(status: &ClusterStatus) -> Value {
    let coordinators = status.coordinators.iter().map(|c| {
        json!({
            "name": c.name, "leader": c.leader, "ready": c.ready, "pid": known(c.pid),
            "grpc": c.grpc, "metrics": c.metrics, "problem": c.problem,
        })
    });
    let nodes = status.nodes.iter().map(|n| {
        json!({
            "name": n.name, "group": n.group, "ready": n.ready, "pid": known(n.pid),
            "buckets": n.buckets, "draining": n.draining, "remote": n.remote,
            "grpc": n.grpc, "resp": n.resp, "metrics": n.metrics, "problem": n.problem,
        })
    });
    let losses = status.losses.iter().map(|loss| {
        let [from, until] = [loss.period().start, loss.period().end].map(format_rfc3339_millis);
        json!({ "node": loss.node(), "from": from.to_string(), "until": until.to_string() })
    });
    json!({
        "coordinators": Value::from_iter(coordinators),
        "nodes": Value::from_iter(nodes),
        "losses": Value::from_iter(losses),
    })
}

fn to_text(status: &ClusterStatus) -> String {
    let mut coordinators = vec![["COORDINATOR", "ROLE", "PID", "METRICS"].map(String::from)];
    let mut nodes =
        vec![["NODE", "GROUP", "READY", "BUCKETS", "PID", "GRPC", "METRICS"].map(String::from)];
    let mut problems = String::new();
    for c in &status.coordinators {
        let role = match (c.leader, c.ready) {
            (true, _) => "leader",
            (false, true) => "standby",
            (false, false) => "down",
        };
        coordinators.push([c.name.clone(), role.into(), pid_text(c.pid), c.metrics.clone()]);
        problems.extend(c.problem.as_ref().map(|problem| format!("\n{}: {problem}", c.name)));
    }
    for n in &status.nodes {
        let ready = if n.ready { "yes" } else { "no" };
        let draining = if n.draining { " (drained)" } else { "" };
        let buckets = if n.remote { "remote".into() } else { format!("{}{draining}", n.buckets) };
        nodes.push([
            n.name.clone(),
            n.group.clone(),
            ready.into(),
            buckets,
            pid_text(n.pid),
            n.grpc.clone(),
            n.metrics.clone(),
        ]);
        problems.extend(n.problem.as_ref().map(|problem| format!("\n{}: {problem}", n.name)));
    }
    problems.extend(status.losses.iter().map(|loss| format!("\nLOSS: {loss}")));
    let end = if problems.is_empty() { "" } else { "\n" };
    format!("{}\n{}{problems}{end}", table(&coordinators), table(&nodes))
}
