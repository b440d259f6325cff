//! What tells volumes and snapshots apart, whatever they are called.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Stands for one volume or snapshot of one pool, across renames, resizes and rollbacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default, Serialize, Deserialize)]
pub struct VolumeId(pub(crate) u64);

macro_rules! hexadecimal_id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default, Serialize, Deserialize)]
        #[serde(into = "String", try_from = "String")]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:01$x}", self.0, 2 * size_of::<$inner>())
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> Self {
                id.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = std::num::ParseIntError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                <$inner>::from_str_radix(&text, 16).map(Self)
            }
        }
    };
}

hexadecimal_id! {
    /// A snapshot's random identity, which its replicas share. It is written as 32 hexadecimal digits.
    SnapshotId(u128)
}

hexadecimal_id! {
    /// A pool's random identity. It is written as 16 hexadecimal digits.
    PoolId(u64)
}

/// A time of day, to the second. It is written in RFC 3339 and UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Timestamp(u64);

impl Timestamp {
    /// The start of the year 10000.
    const END_SECONDS: u64 = 253_402_300_800;

    /// `None` for a time that RFC 3339 cannot express.
    pub fn from_unix_seconds(seconds: u64) -> Option<Self> {
        (seconds < Self::END_SECONDS).then_some(Self(seconds))
    }

    pub fn now() -> Self {
        Self(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().min(Self::END_SECONDS - 1))
    }

    pub fn unix_seconds(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0)).fmt(f)
    }
}

impl From<Timestamp> for String {
    fn from(time: Timestamp) -> Self {
        time.to_string()
    }
}

impl TryFrom<String> for Timestamp {
    type Error = humantime::TimestampError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let since_epoch = humantime::parse_rfc3339(&text)?.duration_since(UNIX_EPOCH).ok();
        since_epoch.and_then(|it| Self::from_unix_seconds(it.as_secs())).ok_or(Self::Error::OutOfRange)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_that_is_accepted_can_be_written_and_read() {
        for (seconds, text) in [(0, "1970-01-01T00:00:00Z"), (Timestamp::END_SECONDS - 1, "9999-12-31T23:59:59Z")] {
            let time = Timestamp::from_unix_seconds(seconds).unwrap();
            assert_eq!((time.to_string(), Timestamp::try_from(text.to_owned())), (text.to_owned(), Ok(time)));
        }
        assert_eq!([Timestamp::END_SECONDS, u64::MAX].map(Timestamp::from_unix_seconds), [None, None]);
    }
}
