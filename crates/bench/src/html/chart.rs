//! A table as an SVG graph: its rows along the bottom, and a series for each column. Every axis starts at zero.

use super::escape;
use crate::figures::{Table, rounded};

const HEIGHT: f64 = 220.0;
const LEFT: f64 = 38.0;
const TOP: f64 = 16.0;
const BOTTOM: f64 = HEIGHT - 24.0;

struct Frame {
    width: f64,
    slot: f64,
    top_value: f64,
}

impl Frame {
    fn x(&self, row: usize) -> f64 {
        LEFT + self.slot * (row as f64 + 0.5)
    }

    fn y(&self, value: f64) -> f64 {
        BOTTOM - (BOTTOM - TOP) * value / self.top_value
    }
}

pub(super) fn draw(table: &Table) -> String {
    let series = |column| (0..table.rows.len()).filter_map(move |row| Some((row, table.get(row, column)?)));
    let peak = (0..table.columns.len()).flat_map(series).map(|(_, value)| value).fold(0.0, f64::max);
    let step = tick_step(peak);
    let ticks = (peak / step).ceil().max(1.0);
    let width = if table.continuous { 760.0 } else { 380.0 };
    let frame = Frame { width, slot: (width - LEFT) / table.rows.len() as f64, top_value: step * ticks };

    let mut shapes = String::new();
    for value in (0..=ticks as u32).map(|tick| f64::from(tick) * step) {
        let y = frame.y(value);
        shapes += &format!("<path class=\"rule\" d=\"M{LEFT},{y:.1}H{}\"/>", frame.width);
        shapes += &text("tick", LEFT - 6.0, y + 3.5, &short(value));
    }
    for (row, name) in table.rows.iter().enumerate() {
        shapes += &text("row", frame.x(row), BOTTOM + 17.0, name);
    }
    for column in 0..table.columns.len() {
        let points: Vec<(usize, f64)> = series(column).collect();
        let marks =
            if table.continuous { line(&frame, &points) } else { bars(&frame, &points, column, table.columns.len()) };
        shapes += &format!("<g class=\"s{column}\">{marks}</g>");
    }
    format!("<svg viewBox=\"0 0 {width} {HEIGHT}\" role=\"img\" aria-label=\"{}\">{shapes}</svg>", escape(&table.title))
}

fn bars(frame: &Frame, points: &[(usize, f64)], column: usize, columns: usize) -> String {
    let width = (frame.slot * 0.86 / columns as f64).min(44.0);
    let bar = |&(row, value): &(usize, f64)| {
        let (x, y) = (frame.x(row) + width * (column as f64 - columns as f64 / 2.0), frame.y(value));
        let size = format!("width=\"{:.1}\" height=\"{:.1}\"", width - 2.0, BOTTOM - y);
        format!("<rect x=\"{:.1}\" y=\"{y:.1}\" {size} rx=\"2\"/>", x + 1.0)
            + &text("value", x + width / 2.0, y - 4.0, &short(value))
    };
    points.iter().map(bar).collect()
}

fn line(frame: &Frame, points: &[(usize, f64)]) -> String {
    let (mut corners, mut dots) = (String::new(), String::new());
    for &(row, value) in points {
        let (x, y) = (frame.x(row), frame.y(value));
        corners += &format!("{x:.1},{y:.1} ");
        dots += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3.5\"><title>{}</title></circle>", rounded(value));
    }
    format!("<polyline points=\"{corners}\"/>{dots}")
}

fn text(class: &str, x: f64, y: f64, words: &str) -> String {
    format!("<text class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\">{}</text>", escape(words))
}

/// The least of 1, 2 and 5 times a power of ten that reaches the peak in five steps.
fn tick_step(peak: f64) -> f64 {
    let least = if peak > 0.0 { (peak / 5.0).max(0.001) } else { 1.0 };
    let power = 10f64.powf(least.log10().floor());
    power * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * power >= least).unwrap_or(10.0)
}

fn short(value: f64) -> String {
    if value >= 10_000.0 { format!("{}k", rounded(value / 1000.0)) } else { rounded(value) }
}
