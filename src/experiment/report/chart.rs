//! A line chart with error bars, as SVG that stands alone. Lines differ in marker as well as in
//! colour, and the colours are Okabe and Ito's, which the colour-blind can tell apart.
//!
//! The SVG is our own: error bars, published points and hollow markers take less code than bending
//! a plotting crate to them.

use crate::experiment::names::capitalised;
use crate::experiment::statistics::Estimate;
use crate::experiment::text::{escape, short, with_margin};

const WIDTH: f64 = 480.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 16.0;
const TOP: f64 = 34.0;
const BOTTOM: f64 = 260.0;
const LEGEND_TOP: f64 = BOTTOM + 56.0;
const LEGEND_ROW: f64 = 18.0;
/// How far apart the lines' error bars stand at one x, and the most that they take together.
const DODGE: (f64, f64) = (5.0, 24.0);
/// A line with more points gets a band in place of error bars, and only this many markers.
const MOST_MARKERS: usize = 15;
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000", "#56b4e9"];
const MARKERS: [&str; 6] = [
    "m-4,0a4,4 0 1,0 8,0a4,4 0 1,0 -8,0",
    "m-3.6,-3.6h7.2v7.2h-7.2z",
    "m0,-4.8l4.6,8h-9.2z",
    "m0,-5l5,5l-5,5l-5,-5z",
    "m0,4.8l4.6,-8h-9.2z",
    "m-1.5,-4.5h3v3h3v3h-3v3h-3v-3h-3v-3h3z",
];

#[derive(Default)]
pub(super) struct Chart {
    /// What sets it apart from the other charts of its metric. It may be empty.
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    /// Where the ticks go and what they say; round numbers if this is empty.
    pub x_ticks: Vec<(f64, String)>,
    /// The x axis holds logarithms.
    pub logarithmic: bool,
    /// The most that the quantity can be.
    pub ceiling: Option<f64>,
    /// In place of one that fits the means.
    pub y_range: Option<(f64, f64)>,
    /// Only whole numbers make sense on the x axis.
    pub whole_x: bool,
    pub lines: Vec<Line>,
}

pub(super) struct Line {
    pub name: String,
    /// Picks the colour and the marker.
    pub style: usize,
    /// Someone else's values: hollow markers on a dotted line.
    pub published: bool,
    pub points: Vec<(f64, Estimate)>,
}

pub(in crate::experiment) fn is_figure(head: &[u8]) -> bool {
    let start = r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 "#;
    let style = r##"" font-family="system-ui, sans-serif" font-size="12" fill="#222"><rect "##;
    crate::outputs::has_parts(head, &[start, r#"" role="img" aria-label=""#, style])
}

/// Round numbers that span `low` to `high`.
fn ticks(low: f64, high: f64) -> Vec<f64> {
    let (low, high) = if high - low > 1e-9 * high.abs().max(1e-9) {
        (low, high)
    } else {
        (low - low.abs().min(1.0), high + 1.0)
    };
    let rough = (high - low) / 5.0;
    let unit = libm::exp10(libm::log10(rough).floor());
    let step = [1.0, 2.0, 5.0, 10.0]
        .map(|factor| factor * unit)
        .into_iter()
        .find(|&step| step >= rough)
        .unwrap_or(rough);
    ((low / step + 1e-9).floor() as i64..=(high / step - 1e-9).ceil() as i64)
        .map(|index| index as f64 * step)
        .collect()
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values
        .map(|value| (value, value))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
        .unwrap_or((0.0, 1.0))
}

fn label(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#, escape(text))
}

impl Line {
    fn colour(&self) -> &'static str {
        COLOURS[self.style % COLOURS.len()]
    }

    fn stroke(&self, path: &str) -> String {
        let dashes = if self.published {
            r#"stroke-width="1.2" stroke-dasharray="2 3""#
        } else {
            r#"stroke-width="1.8""#
        };
        format!(r#"<path d="{path}" fill="none" stroke="{}" {dashes}/>"#, self.colour())
    }

    fn marker(&self, x: f64, y: f64, hint: &str) -> String {
        let (shape, colour) = (MARKERS[self.style % MARKERS.len()], self.colour());
        let fill = if self.published {
            r##""#fff" fill-opacity="0.7""##.to_owned()
        } else {
            format!("\"{colour}\"")
        };
        format!(
            r#"<path d="M{x:.1},{y:.1}{shape}" fill={fill} stroke="{colour}"><title>{}</title></path>"#,
            escape(hint)
        )
    }

    fn caption(&self) -> String {
        if self.published { format!("{}, in the paper", self.name) } else { self.name.clone() }
    }
}

impl Chart {
    /// What it shows, in full.
    pub fn name(&self) -> String {
        let parts =
            [&self.y_label, &self.x_label, &self.title].into_iter().filter(|it| !it.is_empty());
        Vec::from_iter(parts.map(String::as_str)).join(", ")
    }

    /// Round numbers around the means. An error bar may widen them by a quarter, and is then cut off.
    pub fn y_extent(&self) -> (f64, f64) {
        let values = || self.lines.iter().flat_map(|line| &line.points).map(|point| point.1);
        let (least, most) = extent(values().map(|value| value.mean));
        let (low, high) = extent(values().flat_map(|value| <[f64; 2]>::from(value.bounds())));
        let slack = if most > least { (most - least) / 4.0 } else { f64::MAX };
        let (low, high) = (low.max(least - slack), high.min(most + slack));
        let ceiling = self.ceiling.unwrap_or(f64::MAX);
        // The axis starts at zero unless that would squeeze the lines together.
        let floor = if least < 0.0 || low > high / 3.0 { low } else { 0.0 };
        extent(ticks(floor.min(ceiling * 0.99), high.min(ceiling)).into_iter())
    }

    pub fn svg(&self) -> String {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let x_ticks = self.x_ticks(extent(points().map(|point| point.0)));
        let (x_low, x_high) =
            extent(x_ticks.iter().map(|tick| tick.0).chain(points().map(|point| point.0)));
        let x = |value: f64| {
            LEFT + 14.0
                + (RIGHT - LEFT - 28.0)
                    * if x_high > x_low { (value - x_low) / (x_high - x_low) } else { 0.5 }
        };
        let (y_low, y_high) = self.y_range.unwrap_or_else(|| self.y_extent());
        let mut y_ticks = ticks(y_low, y_high);
        let is_shown = |value: f64| {
            (y_low..=y_high).contains(&value)
                || y_high - y_low > 1e9 * (value - value.clamp(y_low, y_high)).abs()
        };
        y_ticks.retain(|&tick| is_shown(tick));
        let y = |value: f64| {
            BOTTOM - (BOTTOM - TOP) * (value.clamp(y_low, y_high) - y_low) / (y_high - y_low)
        };

        let height = LEGEND_TOP + LEGEND_ROW * self.lines.len().div_ceil(2) as f64 - 6.0;
        let mut svg = format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{}" font-family="system-ui, sans-serif" font-size="12" fill="#222"><rect width="100%" height="100%" fill="#fff"/>"##,
            escape(&self.name())
        );
        svg += &format!(
            r#"<g font-weight="600" font-size="13">{}</g>"#,
            label(
                (LEFT + RIGHT) / 2.0,
                18.0,
                "middle",
                &if self.title.starts_with("iDREAM") {
                    self.title.clone()
                } else {
                    capitalised(&self.title)
                }
            )
        );
        for &tick in &y_ticks {
            svg += &format!(r##"<path d="M{LEFT},{:.1}H{RIGHT}" stroke="#e4e4e4"/>"##, y(tick));
            svg += &label(LEFT - 6.0, y(tick) + 4.0, "end", &short(tick));
        }
        let mut labelled = f64::MIN;
        for (tick, text) in &x_ticks {
            svg += &format!(r##"<path d="M{:.1},{BOTTOM}v4" stroke="#555"/>"##, x(*tick));
            if x(*tick) - labelled > 8.0 * text.chars().count() as f64 {
                labelled = x(*tick);
                svg += &label(labelled, BOTTOM + 17.0, "middle", text);
            }
        }
        svg +=
            &format!(r##"<path d="M{LEFT},{TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="#555"/>"##);
        svg += &label((LEFT + RIGHT) / 2.0, BOTTOM + 34.0, "middle", &self.x_label);
        svg += &format!(
            r#"<g transform="rotate(-90)">{}</g>"#,
            label(-(TOP + BOTTOM) / 2.0, 14.0, "middle", &self.y_label)
        );
        for (index, line) in self.lines.iter().enumerate() {
            let is_dense = line.points.len() > MOST_MARKERS;
            let has_bars = !is_dense && points().any(|point| point.1.margin.is_some());
            let others = self.lines.len() as f64 - 1.0;
            let shift = if has_bars {
                (index as f64 - others / 2.0) * DODGE.0.min(DODGE.1 / others)
            } else {
                0.0
            };
            let corner = |at: f64, value: f64| format!("{:.1},{:.1}", x(at) + shift, y(value));
            let colour = line.colour();
            if is_dense {
                let upper = line.points.iter().map(|(at, value)| corner(*at, value.bounds().1));
                let lower =
                    line.points.iter().rev().map(|(at, value)| corner(*at, value.bounds().0));
                let outline = Vec::from_iter(upper.chain(lower)).join("L");
                svg += &format!(r#"<path d="M{outline}z" fill="{colour}" opacity="0.15"/>"#);
            }
            if line.points.len() > 1 {
                let corners =
                    Vec::from_iter(line.points.iter().map(|(at, value)| corner(*at, value.mean)));
                svg += &line.stroke(&format!("M{}", corners.join("L")));
            }
            for &(at, value) in
                line.points.iter().step_by(line.points.len().div_ceil(MOST_MARKERS).max(1))
            {
                if has_bars && value.margin.is_some() {
                    // A bar that runs off the chart has no cap.
                    let cap = |end: f64| if is_shown(end) { "m-2,0h4m-2,0" } else { "" };
                    let ((low, high), opacity) =
                        (value.bounds(), if line.published { 0.45 } else { 0.8 });
                    let bar =
                        format!("M{}{}V{:.1}{}", corner(at, high), cap(high), y(low), cap(low));
                    svg += &format!(
                        r#"<path d="{bar}" stroke="{colour}" opacity="{opacity}" fill="none"/>"#
                    );
                }
                if is_shown(value.mean) {
                    svg += &line.marker(
                        x(at) + shift,
                        y(value.mean),
                        &format!("{}: {}", line.caption(), with_margin(value)),
                    );
                }
            }
            let (left, top) =
                (24.0 + (index % 2) as f64 * 222.0, LEGEND_TOP + (index / 2) as f64 * LEGEND_ROW);
            svg += &line.stroke(&format!("M{left},{}h26", top - 4.0));
            svg += &line.marker(left + 13.0, top - 4.0, &line.caption());
            svg += &label(left + 32.0, top, "start", &line.caption());
        }
        svg + "</svg>"
    }

    fn x_ticks(&self, (low, high): (f64, f64)) -> Vec<(f64, String)> {
        if !self.x_ticks.is_empty() {
            return self.x_ticks.clone();
        }
        if self.logarithmic {
            return (low.floor() as i32..=high.ceil() as i32)
                .map(|power| (power.into(), short(libm::exp10(power.into()))))
                .collect();
        }
        ticks(low, high)
            .into_iter()
            .filter(|tick| !self.whole_x || tick.fract() == 0.0)
            .map(|tick| (tick, short(tick)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_span_the_data() {
        assert_eq!(ticks(61.0, 100.0), [60.0, 70.0, 80.0, 90.0, 100.0]);
        assert_eq!(ticks(0.0, 0.0).last(), Some(&1.0));
    }
}
