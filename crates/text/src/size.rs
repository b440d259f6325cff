//! Byte counts.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::quoted;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const FORMS: &str = "write a number of bytes, or text such as `512M`, `1.5 GiB` or `2GB`";

/// Reads `4096`, `512M`, `1 GiB`, `1.5gib` or `2GB`. K, M... and KiB, MiB... are powers of 1024; KB, MB... of 1000.
/// What is left of a byte is dropped.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let refuse = |why: &str| format!("{} is not a size: {why}", quoted(text));
    let trimmed = text.trim();
    if trimmed.contains(',') {
        return Err(refuse("a comma is ambiguous; use a point for a fraction, and no thousands separator"));
    }
    if trimmed.starts_with('-') {
        return Err(refuse("it is negative"));
    }
    let digits = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_').unwrap_or(trimmed.len());
    let (number, unit) = trimmed.split_at(digits);
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let scale = unit_bytes(&unit.trim_start().to_ascii_lowercase()).ok_or_else(|| refuse(FORMS))?;
    if fraction.contains('.') || whole.len() + fraction.len() == 0 {
        return Err(refuse(FORMS));
    }
    if scale == 1 && !fraction.is_empty() {
        return Err(refuse("a fraction needs a unit, as in `1.5 GiB`"));
    }
    let fraction = &fraction[..fraction.len().min(18)];
    let scaled = format!("{whole}{fraction}").parse::<u128>().ok().and_then(|value| value.checked_mul(scale));
    let bytes = scaled.and_then(|value| u64::try_from(value / 10u128.pow(fraction.len() as u32)).ok());
    bytes.ok_or_else(|| refuse("it is 16 EiB or more"))
}

fn unit_bytes(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? as u32 + 1;
    match rest {
        "" | "i" | "ib" => Some(1024u128.pow(power)),
        "b" => Some(1000u128.pow(power)),
        _ => None,
    }
}

/// Rounds for people: `512 B`, `1.5 GiB`, `64 MiB`.
pub fn format_size(bytes: u64) -> String {
    let (mut value, mut unit) = (bytes as f64, 0);
    while value >= 1023.5 {
        value /= 1024.0;
        unit += 1;
    }
    let decimals = if value < 10.0 { 2 } else { usize::from(value < 100.0) };
    let number = format!("{value:.decimals$}");
    let number = if decimals == 0 { &number } else { number.trim_end_matches('0').trim_end_matches('.') };
    format!("{number} {}", UNITS[unit])
}

/// Writes a size so that [`parse_size`] reads it back unchanged: `64MiB`, `1536KiB`, `1000`.
pub fn exact_size(bytes: u64) -> String {
    match bytes.trailing_zeros() as usize / 10 {
        unit if unit == 0 || bytes == 0 => bytes.to_string(),
        unit => format!("{}{}", bytes >> (10 * unit), UNITS[unit]),
    }
}

/// A size in a file: an integer of bytes, or text for [`parse_size`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Size(pub u64);

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&exact_size(self.0))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SizeVisitor)
    }
}

struct SizeVisitor;

impl de::Visitor<'_> for SizeVisitor {
    type Value = Size;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole number of bytes, or a size in quotes such as \"1.5GiB\"")
    }

    fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Size, E> {
        Ok(Size(bytes))
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Size, E> {
        self.visit_str(&bytes.to_string())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
        parse_size(text).map(Size).map_err(E::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_any_case_or_spacing() {
        let cases = [
            ("0", 0),
            ("4_096", 4096),
            ("512M", 512 << 20),
            (" 1 GiB ", 1 << 30),
            ("1\u{A0}Gi", 1 << 30),
            ("1.5gib", 3 << 29),
            (".5k", 512),
            ("2GB", 2_000_000_000),
            ("1.001 kb", 1001),
            ("1P", 1 << 50),
            ("18446744073709551615", u64::MAX),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
            assert_eq!(parse_size(&exact_size(bytes)), Ok(bytes));
        }
    }

    #[test]
    fn what_is_not_a_size_is_explained() {
        let cases = [("1,5G", "comma"), ("-1", "negative"), ("2.6", "needs a unit"), ("16E", "16 EiB")];
        let malformed = ["", "G", ".", "1.2.3M", "1 gigs", "1é", "1 000", "1e9", "0x10"].map(|text| (text, "`512M`"));
        for (text, why) in cases.into_iter().chain(malformed) {
            assert!(parse_size(text).unwrap_err().contains(why), "{text}");
        }
    }

    #[test]
    fn sizes_are_rounded_for_people() {
        let cases = [(0, "0 B"), (100, "100 B"), (3 << 29, "1.5 GiB"), ((1 << 20) - 1, "1 MiB"), (u64::MAX, "16 EiB")];
        for (bytes, text) in cases {
            assert_eq!(format_size(bytes), text);
        }
    }
}
