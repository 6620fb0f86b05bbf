//! Numbers as people type them.

use super::{Point, limits};

/// A finite number from `low` to `high`.
pub(crate) fn number(text: &str, low: f64, high: f64) -> Result<f64, String> {
    match text.trim().parse::<f64>() {
        Ok(value) if (low..=high).contains(&value) => Ok(value),
        Ok(_) => Err(format!("{} is not between {low} and {high}", quoted(text))),
        Err(_) if text.replace(',', ".").parse::<f64>().is_ok() => Err(format!(
            "{} is not a number: write a decimal point, and no thousands separator",
            quoted(text)
        )),
        Err(_) => Err(format!("{} is not a number", quoted(text))),
    }
}

/// A piece of someone's file, made safe and short enough for a message.
pub(crate) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    format!(
        "`{}{}`",
        start.escape_debug().to_string().replace("\\\"", "\""),
        if start.len() < text.len() { "…" } else { "" }
    )
}

/// Seconds, or with a unit: `250ms`, `10us`, `2s`.
pub(crate) fn seconds(text: &str) -> Result<f64, String> {
    let units = [("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9), ("s", 1.0)];
    let with_unit = units.iter().find_map(|&(unit, scale)| Some((text.strip_suffix(unit)?, scale)));
    let (digits, scale) = with_unit.unwrap_or((text, 1.0));
    Ok(number(digits, 0.0, limits::SECONDS / scale)? * scale)
}

/// Bits a second, as ns-2 writes them: `448Kb`, `1Mb`, `1.5e6`, and `2MB` for bytes.
pub(crate) fn bit_rate(text: &str) -> Result<f64, String> {
    let (digits, unit) =
        text.split_at(text.trim_end_matches(|c: char| c.is_alphabetic() || c == '/').len());
    let (scale, rest) = match unit.chars().next() {
        Some('k' | 'K') => (1e3, &unit[1..]),
        Some('m' | 'M') => (1e6, &unit[1..]),
        Some('g' | 'G') => (1e9, &unit[1..]),
        _ => (1.0, unit),
    };
    let bits = match rest {
        "" | "b" | "bps" | "b/s" | "bit" | "bit/s" => 1.0,
        "B" | "Bps" | "B/s" => 8.0,
        _ => return Err(format!("{} is not a bit rate such as 1Mb or 448Kb", quoted(text))),
    };
    let rate = number(digits, 0.0, 1e12)? * scale * bits;
    if (1e-3..=1e12).contains(&rate) {
        Ok(rate)
    } else {
        Err(format!("{} is not a usable bit rate", quoted(text)))
    }
}

pub(crate) fn channel_rate(text: &str) -> Result<f64, String> {
    let rate = bit_rate(text)?;
    if rate >= 100.0 {
        Ok(rate)
    } else {
        Err(format!("that is {rate} bits a second; for megabits write {text}Mb"))
    }
}

pub(crate) fn metres(text: &str) -> Result<f64, String> {
    number(text, 0.001, limits::METRES)
}

pub(crate) fn speed(text: &str) -> Result<f64, String> {
    number(text, 0.0, 1e6)
}

pub(crate) fn fraction(text: &str) -> Result<f64, String> {
    number(text, 0.0, 1.0)
}

/// `WxH` or `WxHxD` in metres, as the corner opposite the origin.
pub(crate) fn area(text: &str) -> Result<Point, String> {
    match text.split(['x', 'X', '×']).collect::<Vec<_>>()[..] {
        [x, y] => Ok(Point::flat(metres(x)?, metres(y)?)),
        [x, y, z] => Ok(Point { x: metres(x)?, y: metres(y)?, z: number(z, 0.0, limits::METRES)? }),
        _ => Err("expected metres such as 670x670, or with a height 670x670x100".into()),
    }
}

pub(crate) fn coordinate(text: &str) -> Result<f64, String> {
    number(text, -limits::METRES, limits::METRES)
}

/// `A..B` in seconds, or one time.
pub(crate) fn span(text: &str) -> Result<(f64, f64), String> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let (first, last) = (seconds(first)?, seconds(last)?);
    if first <= last { Ok((first, last)) } else { Err("the first time is after the second".into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_read_as_ns2_reads_them() {
        let rates = ["1Mb", "448Kb", "0.1mb", "2MB", "81920", "1.5e6", "11Mbps"]
            .map(|text| bit_rate(text).unwrap());
        assert_eq!(rates, [1e6, 448e3, 1e5, 16e6, 81920.0, 1.5e6, 11e6]);
        assert!(
            ["0", "fast", "-1Mb", "NaN", "1Mx", "é"].iter().all(|text| bit_rate(text).is_err())
        );
        assert_eq!(seconds("250ms"), Ok(0.25));
        assert!(seconds("1,5").unwrap_err().contains("decimal point"));
    }
}
