//! Arithmetic on instants that stops at the calendar's ends, since some instants come from clients.

use std::time::Duration;

use jiff::Timestamp;

pub fn after(instant: Timestamp, duration: Duration) -> Timestamp {
    instant.checked_add(duration).unwrap_or(Timestamp::MAX)
}

pub fn before(instant: Timestamp, duration: Duration) -> Timestamp {
    instant.checked_sub(duration).unwrap_or(Timestamp::MIN)
}

pub fn from_millis(millis: i64) -> Timestamp {
    Timestamp::from_millisecond(millis).unwrap_or(if millis < 0 {
        Timestamp::MIN
    } else {
        Timestamp::MAX
    })
}

/// Drops the fraction of a second, for people and for claims.
pub fn whole_seconds(instant: Timestamp) -> Timestamp {
    from_millis(instant.as_second() * 1000)
}
