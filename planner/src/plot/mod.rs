//! Draws the planners' line charts as SVG.

mod scale;

use std::fmt::Write as _;

use self::scale::Scale;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 400.0;
const COLUMNS: usize = 2;
/// The edges of the area that holds the lines.
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = HEIGHT - 56.0;
/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
/// Later lines are dashed, so that one shows through where two coincide.
const DASHES: [&str; 6] = ["none", "8 4", "3 3", "10 3 2 3", "4 9", "14 5"];
/// A line with more points than this is drawn without dots.
const MAX_DOTS: usize = 24;

/// One axis of a chart.
#[derive(Clone, Debug)]
pub struct Axis {
    label: String,
    logarithmic: bool,
}

impl Axis {
    /// An axis that includes zero.
    pub fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), logarithmic: false }
    }

    /// An axis in powers of ten.
    pub fn logarithmic(label: impl Into<String>) -> Self {
        Self { label: label.into(), logarithmic: true }
    }

    fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !self.logarithmic)
    }
}

/// Named lines on a pair of axes.
#[derive(Clone, Debug)]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl Chart {
    /// A chart with no lines yet.
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), x, y, lines: Vec::new() }
    }

    /// Adds a line through `(x, y)` points, leaving out the points that the axes cannot show.
    pub fn line(mut self, name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().filter(|&(x, y)| self.x.can_show(x) && self.y.can_show(y)).collect();
        self.lines.push((name.into(), points));
        self
    }

    fn draw(&self, svg: &mut String) {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let x = Scale::new(points().map(|point| point.0), self.x.logarithmic, (LEFT, RIGHT));
        let y = Scale::new(points().map(|point| point.1), self.y.logarithmic, (BOTTOM, TOP));
        text(svg, (LEFT, 26.0), r#"font-size="15" font-weight="bold""#, &self.title);
        text(svg, ((LEFT + RIGHT) / 2.0, HEIGHT - 16.0), r#"text-anchor="middle""#, &self.x.label);
        text(svg, (-(TOP + BOTTOM) / 2.0, 16.0), r#"text-anchor="middle" transform="rotate(-90)""#, &self.y.label);
        for (at, label) in x.ticks() {
            stroke(svg, &[(at, TOP), (at, BOTTOM)], r##"stroke="#ddd""##);
            text(svg, (at, BOTTOM + 18.0), r#"text-anchor="middle""#, &label);
        }
        for (at, label) in y.ticks() {
            stroke(svg, &[(LEFT, at), (RIGHT, at)], r##"stroke="#ddd""##);
            text(svg, (LEFT - 8.0, at + 4.0), r#"text-anchor="end""#, &label);
        }
        stroke(svg, &[(LEFT, TOP), (LEFT, BOTTOM), (RIGHT, BOTTOM)], r##"stroke="#444""##);
        let mut key = (LEFT, 44.0);
        for (index, (name, points)) in self.lines.iter().enumerate() {
            let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
            let style = format!(r#"stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
            let points: Vec<_> = points.iter().map(|point| (x.place(point.0), y.place(point.1))).collect();
            stroke(svg, &points, &style);
            for (x, y) in points.iter().filter(|_| points.len() <= MAX_DOTS) {
                _ = writeln!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#);
            }
            let key_width = 42.0 + 6.5 * name.chars().count() as f64;
            if key.0 > LEFT && key.0 + key_width > WIDTH {
                key = (LEFT, key.1 + 16.0);
            }
            stroke(svg, &[key, (key.0 + 24.0, key.1)], &style);
            text(svg, (key.0 + 29.0, key.1 + 4.0), "", name);
            key.0 += key_width;
        }
    }
}

/// Draws the charts in one picture, two to a row.
pub fn svg(charts: &[Chart]) -> String {
    let width = WIDTH * charts.len().clamp(1, COLUMNS) as f64;
    let height = HEIGHT * charts.len().div_ceil(COLUMNS).max(1) as f64;
    let size = format!(r#"width="{width}" height="{height}""#);
    let mut svg = format!(r#"<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {width} {height}" "#);
    _ = writeln!(svg, r#"font-family="sans-serif" font-size="12"><rect {size} fill="white"/>"#);
    for (index, chart) in charts.iter().enumerate() {
        let (x, y) = (WIDTH * (index % COLUMNS) as f64, HEIGHT * (index / COLUMNS) as f64);
        _ = writeln!(svg, r#"<g transform="translate({x} {y})">"#);
        chart.draw(&mut svg);
        svg += "</g>\n";
    }
    svg + "</svg>\n"
}

fn stroke(svg: &mut String, points: &[(f64, f64)], style: &str) {
    if points.len() > 1 {
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        _ = writeln!(svg, r#"<polyline points="{}" fill="none" {style}/>"#, points.join(" "));
    }
}

fn text(svg: &mut String, (x, y): (f64, f64), style: &str, words: &str) {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    // XML cannot represent these characters, even with an escape.
    let words = words.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}");
    _ = writeln!(svg, r#"<text x="{x:.1}" y="{y:.1}" {style}>{words}</text>"#);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_runs_from_corner_to_corner_and_names_stay_text() {
        let points = [(0.0, 1.0), (3.0, 0.0), (4.0, f64::NAN), (5.0, 10.0), (10.0, 100.0)];
        let chart = Chart::new("<script>&\u{1b}", Axis::linear("x"), Axis::logarithmic("y")).line("a", points);
        let svg = svg(&[chart.line("empty", [])]);
        assert!(svg.contains(r#"points="76.0,344.0 304.0,208.0 532.0,72.0""#), "{svg}");
        assert!(svg.contains(">&lt;script&gt;&amp;\u{fffd}<"), "{svg}");
    }
}
