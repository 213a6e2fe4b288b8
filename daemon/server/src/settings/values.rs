//! The kinds of value that a setting takes. A parser's error says what it would have accepted.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;

use pagepool_engine::cluster::Policies;
use pagepool_shmem::limits;
use pagepool_text::{Size, Time, parse_size, parse_time, split_unit, whole_number};

type Parsed<T> = Result<T, String>;

pub fn count(text: &str, range: RangeInclusive<u32>) -> Parsed<u32> {
    whole_number(text)
        .and_then(|number| u32::try_from(number).ok())
        .filter(|number| range.contains(number))
        .ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
}

/// A time from one `bare_unit` to a day.
pub fn time(text: &str, bare_unit: &str) -> Parsed<Time> {
    let range = parse_time("1", bare_unit)..=parse_time("1", "d");
    match parse_time(text, bare_unit) {
        Some(time) if range.contains(&Some(time)) => Ok(Time(time)),
        _ => Err(format!("a time from 1{bare_unit} to 1d (units: ms, s, min, h, d)")),
    }
}

/// As [`time`], where zero turns something off.
pub fn time_or_zero(text: &str, bare_unit: &str) -> Parsed<Time> {
    match parse_time(text, bare_unit) {
        Some(zero) if zero.is_zero() => Ok(Time(zero)),
        _ => time(text, bare_unit).map_err(|accepted| format!("0 or {accepted}")),
    }
}

pub fn page_size(text: &str) -> Parsed<Size> {
    let (least, most) = limits::PAGE_SIZE.into_inner();
    let (least, most) = (u64::from(least), u64::from(most));
    match parse_size(text) {
        Ok(bytes) if bytes.is_power_of_two() && (least..=most).contains(&bytes) => Ok(Size(bytes)),
        _ => Err(format!("a power of two from {} to {}", Size(least), Size(most))),
    }
}

pub fn log_file_size(text: &str) -> Parsed<Size> {
    let (least, most) = limits::LOG_FILE_BYTES.into_inner();
    let bytes = parse_size(text).ok().filter(|bytes| (least..=most).contains(bytes));
    bytes.map(Size).ok_or_else(|| format!("a size from {} to {}", Size(least), Size(most)))
}

pub fn size(text: &str) -> Parsed<Size> {
    parse_size(text).map(Size).map_err(|_| "a size such as 512kB, or 0".to_owned())
}

/// Whether the segment gets huge pages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HugePages {
    Try,
    Exactly(Switch),
}

impl HugePages {
    pub fn parse(text: &str) -> Parsed<Self> {
        let exactly =
            || Switch::parse(text).map(Self::Exactly).map_err(|_| "try, on or off".to_owned());
        if text.eq_ignore_ascii_case("try") { Ok(Self::Try) } else { exactly() }
    }

    pub fn is(self, on: bool) -> bool {
        self == Self::Exactly(Switch(on))
    }
}

impl fmt::Display for HugePages {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Try => out.write_str("try"),
            Self::Exactly(switch) => switch.fmt(out),
        }
    }
}

/// On or off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Switch(pub bool);

impl Switch {
    pub fn parse(text: &str) -> Parsed<Self> {
        match text.to_lowercase().as_str() {
            "on" | "true" | "yes" | "1" => Ok(Self(true)),
            "off" | "false" | "no" | "0" => Ok(Self(false)),
            _ => Err("on or off".to_owned()),
        }
    }
}

impl fmt::Display for Switch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(if self.0 { "on" } else { "off" })
    }
}

/// A name that is checked once all settings are known.
pub fn word(text: &str) -> Parsed<String> {
    Ok(text.to_lowercase())
}

/// Paths of shared libraries.
#[derive(Clone, Debug, PartialEq)]
pub struct Libraries(Vec<String>);

impl Libraries {
    pub fn parse(text: &str) -> Parsed<Self> {
        // A list may be written like a TOML array outside the file too.
        let paths = text.split(',').map(|path| path.trim_matches([' ', '\t', '[', ']', '"', '\'']));
        let paths = Vec::from_iter(paths.filter(|path| !path.is_empty()).map(str::to_owned));
        (!text.contains(['\n', '\0']))
            .then_some(Self(paths))
            .ok_or_else(|| "paths with commas between".to_owned())
    }

    /// A path with a `/` starts from `dir`. The dynamic linker looks for one without.
    pub fn load(&self, dir: &Path) -> pagepool::Result<Policies> {
        let dir = std::path::absolute(dir).unwrap_or_else(|_| dir.to_owned());
        let locate = |path: &String| {
            if path.contains('/') { dir.join(path).display().to_string() } else { path.clone() }
        };
        Policies::load(&Vec::from_iter(self.0.iter().map(locate)))
    }
}

impl fmt::Display for Libraries {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0.join(", "))
    }
}

/// The size of the pool, which may depend on the size of a page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PoolSize {
    Bytes(Size),
    Frames(u64),
}

impl PoolSize {
    pub fn parse(text: &str) -> Parsed<Self> {
        let (number, unit) = split_unit(text);
        let size = match unit.as_str() {
            "frame" | "frames" | "page" | "pages" => whole_number(number).map(Self::Frames),
            _ => parse_size(text).ok().map(|bytes| Self::Bytes(Size(bytes))),
        };
        size.ok_or_else(|| {
            let (least, most) = limits::FRAMES.into_inner();
            format!("a size such as 64MB or \"1024 frames\", from {least} to {most} frames")
        })
    }

    pub fn frames(self, page_size: Size) -> u64 {
        match self {
            Self::Bytes(size) => size.0 / page_size.0,
            Self::Frames(frames) => frames,
        }
    }
}

impl fmt::Display for PoolSize {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Bytes(size) => size.fmt(out),
            Self::Frames(frames) => write!(out, "{frames} frames"),
        }
    }
}

/// What the segment is made of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MemoryType {
    Named,
    Memfd,
}

impl MemoryType {
    pub fn parse(text: &str) -> Parsed<Self> {
        match text.to_lowercase().as_str() {
            "named" => Ok(Self::Named),
            "memfd" => Ok(Self::Memfd),
            _ => Err("named or memfd".to_owned()),
        }
    }
}

impl fmt::Display for MemoryType {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Named => "named",
            Self::Memfd => "memfd",
        })
    }
}
