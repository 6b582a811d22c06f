//! `atoll plan`.

use std::io::{self, Write};

use atoll_client::{Client, Load, Plan, Step, StepAction};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::args;
use crate::output::{counted, table};

pub(crate) async fn run(client: &Client, args: args::Plan) -> anyhow::Result<()> {
    let plan = client.plan().await?;
    let text = if args.json { format!("{:#}\n", to_json(&plan)) } else { to_text(&plan) };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn to_text(plan: &Plan) -> String {
    let mut rows = vec![
        ["NODE", "STATE", "MEMORY", "SAFE", "DANGER", "CPU", "SAFE", "DANGER"].map(String::from),
    ];
    for node in &plan.nodes {
        let levels = [node.load, node.safe, node.danger];
        let [memory, memory_safe, memory_danger] =
            levels.map(|l| HumanBytes(l.memory_bytes).to_string());
        let [cpu, cpu_safe, cpu_danger] = levels.map(|level| format!("{:.2}", level.cpu_cores));
        let state = if node.active { "active" } else { "idle" }.into();
        rows.push([
            node.name.clone(),
            state,
            memory,
            memory_safe,
            memory_danger,
            cpu,
            cpu_safe,
            cpu_danger,
        ]);
    }
    let mut lines = Vec::from_iter(plan.steps.iter().map(describe));
    lines.extend(plan.waiting.iter().map(|why| format!("No plan just now: {why}.")));
    lines.extend(
        plan.no_room
            .iter()
            .map(|why| format!("{why}. Raise maxReplicas, or memory and cacheSize.")),
    );
    if lines.is_empty() {
        lines.push("Nothing would move.".into());
    }
    format!("{}\n{}\n", table(&rows), lines.join("\n"))
}

fn describe(Step { action, why, .. }: &Step) -> String {
    match action {
        StepAction::Transfer { source, moves } => {
            let lines = moves
                .iter()
                .map(|m| format!("\n  from {} to {}: {}", m.start, m.target, HumanBytes(m.bytes)));
            format!(
                "Move {} off {source}: {why}.{}",
                counted(moves.len() as u64, "range"),
                String::from_iter(lines)
            )
        }
        StepAction::Grow { group, pods } => {
            format!("Add {} to {group}: {why}.", counted((*pods).into(), "node"))
        }
        StepAction::Shrink { node, .. } => format!("Remove {node}: {why}."),
        _ => format!("{why}."),
    }
}

fn to_json(plan: &Plan) -> Value {
    let load =
        |load: Load| json!({ "memory_bytes": load.memory_bytes, "cpu_cores": load.cpu_cores });
    let nodes = plan.nodes.iter().map(|n| {
        json!({ "name": n.name, "active": n.active, "load": load(n.load), "safe": load(n.safe), "danger": load(n.danger) })
    });
    let steps = plan.steps.iter().map(|step| {
        let mut fields = match &step.action {
            StepAction::Transfer { source, moves } => {
                let moves = moves.iter().map(|m| json!({ "start": m.start, "end": m.end, "target": m.target, "bytes": m.bytes }));
                json!({ "action": "transfer", "source": source, "moves": Value::from_iter(moves) })
            }
            StepAction::Grow { group, pods } => json!({ "action": "grow", "group": group, "pods": pods }),
            StepAction::Shrink { group, node } => json!({ "action": "shrink", "group": group, "node": node }),
            _ => json!({}),
        };
        (fields["reason"], fields["why"]) = (json!(step.reason), json!(step.why));
        fields
    });
    json!({
        "nodes": Value::from_iter(nodes), "steps": Value::from_iter(steps),
        "no_room": plan.no_room, "waiting": plan.waiting,
    })
}
