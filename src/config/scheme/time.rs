//! A scheme's `time`: how its clients write a timestamp.

use jiff::Timestamp;
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;
use serde::Deserialize;

use crate::config::unknown;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum TimeFormat {
    Unix,
    UnixMillis,
    Rfc2822,
    Strftime(String),
}

impl TryFrom<String> for TimeFormat {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let format = match text.as_str() {
            "unix" => Self::Unix,
            "unix_ms" => Self::UnixMillis,
            "rfc2822" => Self::Rfc2822,
            _ if text.contains('%') => Self::Strftime(text),
            other => {
                return Err(unknown(
                    "format",
                    other,
                    ["unix", "unix_ms", "rfc2822", "%Y-%m-%dT%H:%M:%SZ"],
                ));
            }
        };
        let sample = Timestamp::constant(1_700_000_040, 0);
        let written = format.write(sample, &TimeZone::UTC);
        match written.and_then(|text| format.read(text.as_bytes(), &TimeZone::UTC)) {
            Some([instant, _]) if instant == sample => Ok(format),
            _ => Err(
                "expected a strftime format with the whole date, the hour and the minute".into(),
            ),
        }
    }
}

impl TimeFormat {
    /// The earlier and the later instant that it may mean: they differ in the hour when clocks go
    /// back.
    pub fn read(&self, text: &[u8], zone: &TimeZone) -> Option<[Timestamp; 2]> {
        let text = str::from_utf8(text).ok()?;
        let instant = match self {
            Self::Unix => Timestamp::from_second(whole_part(text)?).ok()?,
            Self::UnixMillis => Timestamp::from_millisecond(whole_part(text)?).ok()?,
            Self::Rfc2822 => rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?,
            Self::Strftime(format) => {
                let fields = strtime::parse(format, text).ok()?;
                let Ok(instant) = fields.to_timestamp() else {
                    let local = zone.to_ambiguous_timestamp(fields.to_datetime().ok()?);
                    return Some([local.earlier().ok()?, local.later().ok()?]);
                };
                instant
            }
        };
        Some([instant; 2])
    }

    pub fn write(&self, instant: Timestamp, zone: &TimeZone) -> Option<String> {
        match self {
            Self::Unix => Some(instant.as_second().to_string()),
            Self::UnixMillis => Some(instant.as_millisecond().to_string()),
            Self::Rfc2822 => rfc2822::DateTimePrinter::new()
                .timestamp_to_rfc9110_string(&instant)
                .ok(),
            Self::Strftime(format) => {
                strtime::format(format, &instant.to_zoned_datetime(zone.clone())).ok()
            }
        }
    }
}

/// Some clients add a fraction.
fn whole_part(number: &str) -> Option<i64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let is_plain = whole
        .bytes()
        .chain(fraction.bytes())
        .all(|byte| byte.is_ascii_digit());
    whole.parse().ok().filter(|_| is_plain)
}
