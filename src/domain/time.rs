//! Moments in UTC, with arithmetic that cannot overflow.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_mins(1);
pub const HOUR: Duration = Duration::from_hours(1);
pub const DAY: Duration = Duration::from_hours(24);
/// How far replicas' clocks may differ.
pub const LARGEST_SKEW: Duration = Duration::from_mins(5);

/// A moment between the years 1 and 9999. It keeps milliseconds, and is written in whole seconds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(value_type = String, format = DateTime, example = "2027-01-31T23:59:59Z")]
pub struct Time(i64);

impl Time {
    pub const EARLIEST: Self = Self(-62_135_596_800_000);
    /// Stands for "no end". Every moment in the year 9999 or later becomes this one.
    pub const NEVER: Self = Self(253_402_300_799_000);
    const YEAR_9999: i64 = 253_370_764_800_000;

    pub fn from_millis(millis: i64) -> Self {
        if millis >= Self::YEAR_9999 {
            Self::NEVER
        } else {
            Self(millis.max(Self::EARLIEST.0))
        }
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self::from_millis(seconds.saturating_mul(1000))
    }

    pub fn start_of(day: chrono::NaiveDate) -> Self {
        Self::from_seconds(day.and_time(chrono::NaiveTime::MIN).and_utc().timestamp())
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn whole_seconds(self) -> Self {
        Self::from_seconds(self.seconds())
    }

    /// This time, or `None` if it is [`Time::NEVER`].
    pub fn finite(self) -> Option<Self> {
        (self != Self::NEVER).then_some(self)
    }

    /// How long after `earlier` this time is. Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }

    /// Whether this time is further ahead of `now` than clocks may differ, so that a wrong clock must have written it.
    pub fn is_far_ahead_of(self, now: Self) -> bool {
        self > now + LARGEST_SKEW
    }

    pub fn to_utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0).unwrap_or_default()
    }
}

fn millis_of(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(millis_of(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_sub(millis_of(span)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_utc().to_rfc3339_opts(SecondsFormat::Secs, true))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_utc().to_rfc3339_opts(SecondsFormat::Secs, true))
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = smol_str::SmolStr::deserialize(deserializer)?;
        DateTime::parse_from_rfc3339(&text)
            .map(|time| Self::from_seconds(time.timestamp()))
            .map_err(|_| {
                de::Error::custom("expected a time with its offset, such as 2027-01-31T23:59:59Z")
            })
    }
}

/// A [`Time`] that is stored with its milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(#[serde(with = "as_millis")] pub Time);

/// For `#[serde(with)]` on stored times whose order matters within a second.
pub mod as_millis {
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::domain::time::Time;

    pub fn serialize<S: Serializer>(time: &Time, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i64(time.millis())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
        i64::deserialize(deserializer).map(Time::from_millis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_saturates_at_both_ends() {
        assert_eq!(Time::NEVER + DAY, Time::NEVER);
        assert_eq!(Time::from_seconds(0) + Duration::MAX, Time::NEVER);
        assert_eq!(Time::from_seconds(0) - Duration::MAX, Time::EARLIEST);
        assert_eq!(
            Time::from_seconds(i64::MIN).since(Time::NEVER),
            Duration::ZERO
        );
    }

    #[test]
    fn times_are_written_cut_to_whole_seconds() {
        assert_eq!(Time::from_millis(1_999).to_string(), "1970-01-01T00:00:01Z");
        assert_eq!(Time::NEVER.to_string(), "9999-12-31T23:59:59Z");
    }
}
