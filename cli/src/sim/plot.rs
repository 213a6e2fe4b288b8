//! `--plot`: miss-ratio curves as SVG.
//!
//! Good policies lie within a line's width of each other, so a second panel magnifies the differences.

use std::ops::Range;
use std::path::PathBuf;

use pagepool_cli_support::output::{Failure, printable};
use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::report::Row;

/// Okabe and Ito's colours, which survive colour blindness, without the yellow.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
const SIZE: (u32, u32) = (1100, 520);
const LEGEND_WIDTH: u32 = 160;
const FONT: &str = "sans-serif";
/// The second panel's top, in percent. A curve beyond it runs along the edge.
const MOST_EXCESS: f64 = 50.0;
/// Curves of more points than this get no marks, which would hide them.
const MOST_MARKS: usize = 24;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Frames, and a percentage.
type Point = (f64, f64);

/// Refuses a name that promises another format.
pub fn file(path: PathBuf) -> Result<PathBuf, &'static str> {
    let is_other = |extension: &std::ffi::OsStr| {
        ["png", "jpg", "jpeg", "pdf"].iter().any(|other| extension.eq_ignore_ascii_case(other))
    };
    if path.as_os_str() == "-" || path.extension().is_some_and(is_other) {
        return Err("the chart is an SVG file; end its name in .svg");
    }
    Ok(path)
}

/// Seven colours and three patterns of line, each with its shape of mark, tell 21 curves apart.
fn line(area: &Area<'_>, curve: usize, points: Vec<(i32, i32)>) -> Result<(), Failure> {
    let style = COLOURS[curve % COLOURS.len()].stroke_width(2);
    Ok(match curve / COLOURS.len() % 3 {
        0 => area.draw(&PathElement::new(points, style)),
        1 => area.draw(&DashedPathElement::new(points, 7, 5, style)),
        _ => area.draw(&DashedPathElement::new(points, 2, 4, style)),
    }?)
}

fn mark(area: &Area<'_>, curve: usize, at: (i32, i32)) -> Result<(), Failure> {
    let colour = COLOURS[curve % COLOURS.len()];
    Ok(match curve / COLOURS.len() % 3 {
        0 => area.draw(&Circle::new(at, 3, colour.filled())),
        1 => area.draw(&Cross::new(at, 4, colour.stroke_width(2))),
        _ => area.draw(&TriangleMarker::new(at, 6, colour.filled())),
    }?)
}

fn panel(
    root: &Area<'_>,
    area: &Area<'_>,
    title: &str,
    frames: Range<f64>,
    curves: &[Vec<Point>],
) -> Result<(), Failure> {
    let top = curves.iter().flatten().map(|point| point.1).fold(0.1, f64::max) * 1.03;
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 19))
        .margin(12)
        .x_label_area_size(46)
        .y_label_area_size(50)
        .build_cartesian_2d(frames.log_scale(), 0.0..top)?;
    chart
        .configure_mesh()
        .x_desc("frames")
        .x_label_formatter(&|frames| format!("{frames:.0}"))
        .y_label_formatter(&|percent| format!("{}%", (percent * 100.0).round() / 100.0))
        .label_style((FONT, 15))
        .bold_line_style(BLACK.mix(0.12))
        .light_line_style(BLACK.mix(0.04))
        .y_max_light_lines(0)
        .draw()?;
    // The best last, on top.
    for (index, curve) in curves.iter().enumerate().rev() {
        line(root, index, curve.iter().map(|point| chart.backend_coord(point)).collect())?;
        for point in curve.iter().step_by(curve.len().div_ceil(MOST_MARKS)) {
            mark(root, index, chart.backend_coord(point))?;
        }
    }
    Ok(())
}

fn legend(root: &Area<'_>, names: &[&str]) -> Result<(), Failure> {
    let left = (SIZE.0 - LEGEND_WIDTH) as i32;
    let style = TextStyle::from((FONT, 16));
    root.draw_text("best first", &style.color(&BLACK.mix(0.6)), (left, 52))?;
    for (index, name) in names.iter().enumerate() {
        let y = 84 + index as i32 * (420 / names.len() as i32).min(24);
        line(root, index, vec![(left, y), (left + 44, y)])?;
        mark(root, index, (left + 22, y))?;
        root.draw_text(&printable(name), &style, (left + 52, y - 6))?;
    }
    Ok(())
}

pub fn svg(title: &str, rows: &[Row]) -> Result<String, Failure> {
    let mut policies =
        Vec::from_iter(rows.chunk_by(|a, b| a.policy == b.policy).map(Vec::from_iter));
    policies.iter_mut().for_each(|rows| rows.sort_by_key(|row| row.frames));
    let fewest = |frames| {
        rows.iter().filter(|row| row.frames == frames).map(|row| row.misses).min().unwrap_or(1)
    };
    let excess = |row: &Row| 100.0 * (row.misses as f64 / fewest(row.frames).max(1) as f64 - 1.0);
    policies.sort_by_cached_key(|rows| {
        rows.iter().map(|row| (1000.0 * excess(row)) as u64).sum::<u64>()
    });
    let curves =
        |percent: &dyn Fn(&Row) -> f64| {
            Vec::from_iter(policies.iter().map(|rows| {
                Vec::from_iter(rows.iter().map(|row| (row.frames.into(), percent(row))))
            }))
        };
    let sizes = || rows.iter().map(|row| f64::from(row.frames));
    let (least, most) = (sizes().fold(f64::MAX, f64::min), sizes().fold(1.0, f64::max));
    // A logarithmic axis is labelled at round numbers, so it must span some.
    let margin = if most / least < 4.0 { 2.0 } else { 1.1 };
    let frames = least / margin..most * margin;

    let mut text = String::new();
    let root = SVGBackend::with_string(&mut text, SIZE).into_drawing_area();
    root.fill(&WHITE)?;
    root.draw_text(&printable(title), &TextStyle::from((FONT, 22)), (14, 10))?;
    let panels = root.margin(34, 0, 0, LEGEND_WIDTH + 6).split_evenly((1, 2));
    let ratios = curves(&|row| 100.0 * row.misses as f64 / row.requests as f64);
    panel(&root, &panels[0], "miss ratio", frames.clone(), &ratios)?;
    let title = format!("misses beyond the best's, up to {MOST_EXCESS}%");
    panel(&root, &panels[1], &title, frames, &curves(&|row| excess(row).min(MOST_EXCESS)))?;
    legend(&root, &Vec::from_iter(policies.iter().map(|rows| rows[0].policy.as_str())))?;
    root.present()?;
    drop((panels, root));
    Ok(text)
}
