//! Sizes and times with units.

use std::fmt;
use std::time::Duration;

use crate::quoted;

const SIZE_UNITS: [(&str, u64); 5] =
    [("TB", 1 << 40), ("GB", 1 << 30), ("MB", 1 << 20), ("kB", 1 << 10), ("B", 1)];

const TIME_UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];

/// Splits `1.5 GB` into `1.5` and `gb`.
pub fn split_unit(text: &str) -> (&str, String) {
    let unit_at = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_at);
    (number.trim(), unit.trim().to_lowercase())
}

/// A whole number, which TOML lets people write as `1_000`.
pub fn whole_number(text: &str) -> Option<u64> {
    text.replace('_', "").parse().ok()
}

/// `number` times `scale`, rounded down.
fn scaled(number: &str, scale: u64) -> Option<u64> {
    let Some((whole, fraction)) = number.split_once('.') else {
        return whole_number(number)?.checked_mul(scale);
    };
    let digits = u128::from(whole_number(&format!("{whole}{fraction}"))?);
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let product = digits * u128::from(scale);
    // There are no fractions of a byte: `16.384` is somebody's way to write 16384.
    if scale == 1 {
        return None;
    }
    (product / divisor).try_into().ok()
}

/// Reads a size: bytes, or a number with a unit such as `64MB` or `1.5 GiB` (powers of 1024).
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = split_unit(text);
    let shift = match unit.as_str() {
        "" | "b" | "byte" | "bytes" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    let bytes = shift.and_then(|shift| scaled(number, 1 << shift));
    bytes.ok_or_else(|| {
        let text = quoted(text);
        format!("{text} is not a size; write bytes, or a number with kB, MB, GB or TB")
    })
}

/// Reads a time. A bare number is in `bare_unit`.
pub fn parse_time(text: &str, bare_unit: &str) -> Option<Duration> {
    let (number, unit) = split_unit(text);
    let unit = match unit.as_str() {
        "" => bare_unit,
        "msec" | "millisecond" | "milliseconds" => "ms",
        "sec" | "secs" | "second" | "seconds" => "s",
        "m" | "mins" | "minute" | "minutes" => "min",
        "hour" | "hours" => "h",
        "day" | "days" => "d",
        unit => unit,
    };
    let (_, scale) = TIME_UNITS.into_iter().find(|(name, _)| *name == unit)?;
    scaled(number, scale).map(Duration::from_millis)
}

fn write_exact(out: &mut fmt::Formatter, value: u64, units: [(&str, u64); 5]) -> fmt::Result {
    let divides = |&(_, scale): &(&str, u64)| value >= scale && value.is_multiple_of(scale);
    let (unit, scale) = units.into_iter().find(divides).unwrap_or(units[4]);
    write!(out, "{}{unit}", value / scale)
}

/// A number of bytes, shown in the largest unit that loses nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write_exact(out, self.0, SIZE_UNITS)
    }
}

/// A time, shown in the largest unit that loses nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Time(pub Duration);

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write_exact(out, self.0.as_millis() as u64, TIME_UNITS)
    }
}

/// A size to one decimal, for people.
pub fn rounded_size(bytes: u64) -> String {
    match SIZE_UNITS.into_iter().find(|&(_, scale)| bytes >= scale) {
        Some((unit, scale)) if scale > 1 => format!("{:.1} {unit}", bytes as f64 / scale as f64),
        _ => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024_in_any_case() {
        for (text, bytes) in [
            ("8192", 8192),
            ("8_192", 8192),
            ("8kB", 8192),
            (" 64 mb ", 64 << 20),
            ("1\u{a0}GiB", 1 << 30),
            ("1.5G", 3 << 29),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in ["", "MB", "-1", "1,5GB", "16.384", "1e9", "99999999999TB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_read_back_as_they_are_shown() {
        for text in ["1ms", "1500ms", "10s", "5min", "2h", "1d"] {
            assert_eq!(Time(parse_time(text, "s").unwrap()).to_string(), text);
        }
        assert_eq!(parse_time("30", "s"), parse_time("0.5 Minutes", "ms"));
    }
}
