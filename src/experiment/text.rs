//! Text and numbers as pages and figures show them.

use super::statistics::Estimate;

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace(|c: char| c.is_control() && c != '\n', " ")
}

/// To about four figures.
pub(super) fn short(value: f64) -> String {
    if value.is_infinite() {
        return if value > 0.0 { "∞" } else { "-∞" }.into();
    }
    let decimals =
        if value == 0.0 { 0.0 } else { (3.0 - libm::log10(value.abs()).floor()).clamp(0.0, 6.0) }
            as usize;
    let text = format!("{value:.decimals$}");
    if decimals > 0 { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

pub(super) fn with_margin(estimate: Estimate) -> String {
    let decimals = short(estimate.mean)
        .split_once('.')
        .map_or(0, |(_, fraction)| fraction.len())
        .max(usize::from(estimate.mean.abs() < 1000.0));
    format!(
        "{:.decimals$}{}",
        estimate.mean,
        estimate.margin.map(|margin| format!(" ± {margin:.decimals$}")).unwrap_or_default()
    )
}
