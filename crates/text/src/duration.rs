//! Lengths of time.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::quoted;

/// Keeps every deadline far from the end of the clock's range.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

/// Reads `500ms`, `1.5s`, `10 min` or `1h 30m`, in any case. A number other than 0 needs its unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let words: Vec<&str> = text.split_whitespace().collect();
    match humantime::parse_duration(&words.join(" ").to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("{} is more than 100 years", quoted(text))),
        Err(_) => {
            Err(format!("{} is not a duration: write it with a unit, as in `500ms`, `5s` or `10m`", quoted(text)))
        }
    }
}

/// Writes a duration so that [`parse_duration`] reads it back unchanged: `1s 500ms`.
pub fn format_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// A duration in a file, as text for [`parse_duration`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct TimeSpan(pub Duration);

impl Serialize for TimeSpan {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for TimeSpan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TimeSpanVisitor)
    }
}

struct TimeSpanVisitor;

impl de::Visitor<'_> for TimeSpanVisitor {
    type Value = TimeSpan;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a duration with its unit, in quotes, such as \"5s\"")
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<TimeSpan, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<TimeSpan, E> {
        parse_duration(text).map(TimeSpan).map_err(E::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_in_any_case() {
        for (text, ms) in [("0", 0), ("500ms", 500), ("1.5 S", 1500), ("10M", 600_000), ("1h 30min", 5_400_000)] {
            let duration = Duration::from_millis(ms);
            assert_eq!(parse_duration(text), Ok(duration), "{text}");
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        for text in ["", "5", "-1s", "soon", "1,5s", "1000 years", "99999999999999999999s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
