//! Sizes and durations as users write them, in resources and in flags.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Text that is not the quantity that was asked for.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadQuantity {
    /// Not a size.
    #[error("`{0}` is not a size; write a number and a unit, such as 512Mi or 2Gi")]
    Size(String),
    /// Not a duration.
    #[error("`{0}` is not a duration; write a number and a unit, such as 500ms or 2s")]
    Duration(String),
    /// A size that is too large to count with.
    #[error("`{0}` is too large; a size is less than 8192Ti")]
    TooLarge(String),
    /// A duration over [`MAX_DURATION`].
    #[error("`{0}` is too long; the limit is 100y")]
    TooLong(String),
    /// A lease that is too short to keep or too long to wait for.
    #[error("a lease of {0} is out of range; choose from 200ms to 1m")]
    Lease(String),
    /// A period that is too short to measure over or too long to wait for.
    #[error("{0} is out of range; choose from 2s to 1h")]
    Period(String),
}

/// The longest duration, 100 years. Any clock can be set ahead by this much without overflow.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 31_557_600);

const BINARY_UNITS: [(&str, u64); 4] =
    [("Ti", 1 << 40), ("Gi", 1 << 30), ("Mi", 1 << 20), ("Ki", 1 << 10)];
const DECIMAL_UNITS: [(&str, u64); 6] = [
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("K", 1_000),
    ("k", 1_000),
    ("", 1),
];

/// A number of bytes, written as in Kubernetes: `512Mi`, `1.5Gi`, `500M`. A last `B` is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

impl ByteSize {
    /// So many times 2^20 bytes.
    pub const fn mebibytes(count: u64) -> Self {
        Self(count << 20)
    }
}

impl FromStr for ByteSize {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        let parse = |text: &str| {
            let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
            let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
            let unit = unit.trim_start();
            let unit = unit.strip_suffix('B').unwrap_or(unit);
            let (_, scale) = BINARY_UNITS.iter().chain(&DECIMAL_UNITS).find(|u| u.0 == unit)?;
            Some(number.parse::<f64>().ok()? * *scale as f64)
        };
        match parse(text.trim()) {
            Some(bytes) if bytes < (1u64 << 53) as f64 => Ok(Self(bytes as u64)),
            Some(_) => Err(BadQuantity::TooLarge(text.to_owned())),
            None => Err(BadQuantity::Size(text.to_owned())),
        }
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units =
            BINARY_UNITS[..3].iter().chain(&DECIMAL_UNITS[..3]).chain(&BINARY_UNITS[3..]);
        match units.find(|(_, scale)| self.0 > 0 && self.0.is_multiple_of(*scale)) {
            Some((unit, scale)) => write!(f, "{}{unit}", self.0 / scale),
            None => self.0.fmt(f),
        }
    }
}

/// How long a node serves after a log append began, such as `2s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseDuration(pub Duration);

impl Default for LeaseDuration {
    fn default() -> Self {
        Self(Duration::from_secs(2))
    }
}

impl FromStr for LeaseDuration {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        duration_within(
            text,
            Duration::from_millis(200)..=Duration::from_secs(60),
            BadQuantity::Lease,
        )
        .map(Self)
    }
}

impl fmt::Display for LeaseDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Period(self.0).fmt(f)
    }
}

/// A stretch of time that load is measured or foreseen over, such as `30s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        duration_within(
            text,
            Duration::from_secs(2)..=Duration::from_secs(3600),
            BadQuantity::Period,
        )
        .map(Self)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.subsec_nanos() {
            0 => write!(f, "{}s", self.0.as_secs()),
            _ => write!(f, "{}ms", self.0.as_millis()),
        }
    }
}

/// Reads a duration such as `90s` or `1h 30m`, of up to [`MAX_DURATION`].
pub fn parse_duration(text: &str) -> Result<Duration, BadQuantity> {
    let malformed = || BadQuantity::Duration(text.to_owned());
    let mut sum = None;
    // Term by term, since `humantime` can panic when it adds them up itself.
    let is_one_term = |a: &u8, b: &u8| !a.is_ascii_alphabetic() || b.is_ascii_alphabetic();
    for term in text.trim().as_bytes().chunk_by(is_one_term) {
        let term = match humantime::parse_duration(str::from_utf8(term).map_err(|_| malformed())?) {
            Err(humantime::DurationError::NumberOverflow) => Duration::MAX,
            parsed => parsed.map_err(|_| malformed())?,
        };
        sum = Some(term.saturating_add(sum.unwrap_or_default()));
    }
    match sum.ok_or_else(malformed)? {
        sum if sum > MAX_DURATION => Err(BadQuantity::TooLong(text.to_owned())),
        sum => Ok(sum),
    }
}

fn duration_within(
    text: &str,
    range: RangeInclusive<Duration>,
    outside: fn(String) -> BadQuantity,
) -> Result<Duration, BadQuantity> {
    let duration = match parse_duration(text) {
        Err(BadQuantity::TooLong(_)) => Duration::MAX,
        parsed => parsed?,
    };
    range.contains(&duration).then_some(duration).ok_or_else(|| outside(text.to_owned()))
}

/// Reads a quantity from a string or a bare number.
struct Text<T>(std::marker::PhantomData<T>);

impl<T: FromStr<Err = BadQuantity>> de::Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number and a unit")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

macro_rules! serde_as_text {
    ($name:ident) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any(Text(std::marker::PhantomData))
            }
        }
    };
}

serde_as_text!(ByteSize);
serde_as_text!(LeaseDuration);
serde_as_text!(Period);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_in_kubernetes_and_print_back() {
        for (text, bytes, printed) in [
            ("64Mi", 64 << 20, "64Mi"),
            ("64 MiB", 64 << 20, "64Mi"),
            ("1.5Gi", 3 << 29, "1536Mi"),
            ("500M", 500_000_000, "500M"),
            ("2GB", 2_000_000_000, "2G"),
            ("1234", 1234, "1234"),
        ] {
            let size: ByteSize = text.parse().unwrap();
            assert_eq!((size.0, size.to_string().as_str()), (bytes, printed));
        }
    }

    #[test]
    fn what_is_no_size_is_refused() {
        // To Kubernetes `256m` is a quarter of a byte, which nobody means.
        for text in ["", "Mi", "256m", "-1Gi", "1.2.3Gi", "lots", "1,5Gi"] {
            assert_eq!(text.parse::<ByteSize>(), Err(BadQuantity::Size(text.into())));
        }
        assert!(matches!("99999999Ti".parse::<ByteSize>(), Err(BadQuantity::TooLarge(_))));
    }

    #[test]
    fn a_duration_has_a_limit() {
        assert_eq!(parse_duration("1h 30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse_duration("100y"), Ok(MAX_DURATION));
        for text in ["100y 1s", "584000000000y", "18446744073709551615s 1000000000ns"] {
            assert_eq!(parse_duration(text), Err(BadQuantity::TooLong(text.into())));
        }
    }

    #[test]
    fn a_lease_needs_a_unit_and_a_workable_length() {
        assert_eq!("1500ms".parse::<LeaseDuration>().unwrap().to_string(), "1500ms");
        assert!(matches!("2".parse::<LeaseDuration>(), Err(BadQuantity::Duration(_))));
        assert!(matches!("1ms".parse::<LeaseDuration>(), Err(BadQuantity::Lease(_))));
    }
}
