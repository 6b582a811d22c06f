//! Hit ratio against memory and against node count, for each workload and policy.

use std::path::Path;
use std::thread;

use atoll_api::Eviction;
use clap::ValueEnum;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::experiments::{NODES, ROOM, Scale, run};
use super::workloads::{Shape, Workload};

/// Okabe and Ito's, which most eyes tell apart: one for each policy, and black for one pooled LRU.
const COLOURS: [RGBColor; 7] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    BLACK,
];
const FONT: &str = "sans-serif";

/// A place on the x axis, and the hit ratio of each line there in percent.
type Column = (u32, Vec<f64>);

pub(super) fn draw(scale: Scale, folder: &Path) -> anyhow::Result<()> {
    let by_memory = |workload| {
        let shape = scale.shape(workload, NODES);
        let column = |percent| Ok((percent, hit_ratios(shape, f64::from(percent) / 100.0)?));
        [5, 10, 20, 40, 60, 80, 100].into_iter().map(column).collect()
    };
    let axis = format!("Room in {NODES} nodes, as % of the keys");
    figure(&folder.join("hits-by-memory.svg"), &axis, by_memory)?;

    let by_nodes = |workload| {
        let keys = scale.keys_per_node * NODES;
        let shape = |nodes| Shape { keys_per_node: keys / nodes, ..scale.shape(workload, nodes) };
        let column = |nodes| Ok((nodes, hit_ratios(shape(nodes), ROOM)?));
        [1, 3, 6, 12, 24].into_iter().map(column).collect()
    };
    let axis = format!("Nodes, with room in all for {:.0}% of the keys", ROOM * 100.0);
    figure(&folder.join("hits-by-nodes.svg"), &axis, by_nodes)
}

fn hit_ratios(shape: Shape, room: f64) -> anyhow::Result<Vec<f64>> {
    let (trace, objects) = (shape.trace()?, f64::from(shape.keys()) * room);
    let mut misses = Vec::new();
    for policy in Eviction::ALL {
        misses.push(run(&trace, shape.nodes, objects, policy)?.replay()?.ratios().miss_ratio);
    }
    misses.push(run(&trace, 1, objects, Eviction::None)?.baselines().pooled_lru_miss_ratio);
    Ok(misses.into_iter().map(|ratio| 100.0 * (1.0 - ratio)).collect())
}

fn figure(
    path: &Path,
    axis: &str,
    measure: impl Fn(Workload) -> anyhow::Result<Vec<Column>> + Sync,
) -> anyhow::Result<()> {
    let (workloads, measure) = (Workload::value_variants(), &measure);
    let measured: Vec<_> = thread::scope(|scope| {
        let threads = Vec::from_iter(workloads.iter().map(|it| scope.spawn(move || measure(*it))));
        let results =
            threads.into_iter().map(|thread| thread.join().expect("a replay has panicked"));
        results.collect::<Result<_, _>>()
    })?;
    let canvas = SVGBackend::new(path, (960, 600)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let (legend, panels) = canvas.split_vertically(36);
    let names = Eviction::ALL.iter().map(Eviction::to_string).chain(["Pooled LRU".into()]);
    for ((name, colour), x) in names.zip(COLOURS).zip((40..).step_by(130)) {
        legend.draw(&PathElement::new([(x, 20), (x + 20, 20)], colour.stroke_width(3)))?;
        legend.draw(&Text::new(name, (x + 26, 14), (FONT, 16)))?;
    }
    for ((workload, columns), area) in
        workloads.iter().zip(measured).zip(panels.split_evenly((2, 3)))
    {
        panel(&area, &format!("{workload:?}"), axis, &columns)?;
    }
    canvas.present()?;
    eprintln!("wrote {}", path.display());
    Ok(())
}

fn panel(
    area: &DrawingArea<SVGBackend, Shift>,
    title: &str,
    axis: &str,
    columns: &[Column],
) -> anyhow::Result<()> {
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 18))
        .margin(12)
        .x_label_area_size(36)
        .y_label_area_size(44)
        .build_cartesian_2d(0..columns.last().map_or(1, |(x, _)| *x), 0.0..100.0)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(axis).y_desc("Hits, %").x_labels(6).y_labels(6).max_light_lines(1);
    mesh.y_label_formatter(&|percent| format!("{percent:.0}")).label_style((FONT, 14)).draw()?;
    // The default comes last, so that it lies on top.
    for (line, colour) in COLOURS.iter().enumerate().rev() {
        let points = columns.iter().map(|(x, ratios)| (*x, ratios[line]));
        chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
    }
    Ok(())
}
