//! Dates as databases and spreadsheets write them. One that can be read in two ways is an error.

use anyhow::{Context, anyhow, bail};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    /// Day first
    Dmy,
    /// Month first
    Mdy,
}

const YEAR_FIRST: [&str; 3] = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"];
/// Nobody puts the month first between dots.
const PLAIN: [&str; 9] = [
    "%d.%m.%Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%B %d %Y",
    "%a, %d %b %Y",
];
const TIMES: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

/// `None` for MySQL's zero date.
pub fn parse(
    text: &str,
    zone: &TimeZone,
    order: Option<DateOrder>,
) -> anyhow::Result<Option<Timestamp>> {
    if text.contains('0') && text.bytes().all(|byte| b"0-/.: TZ".contains(&byte)) {
        return Ok(None);
    }
    let civil = match (text.parse::<i64>(), text.len()) {
        (Ok(seconds), 9..=10) => return Ok(Some(Timestamp::from_second(seconds)?)),
        (Ok(millis), 13) => return Ok(Some(Timestamp::from_millisecond(millis)?)),
        (Ok(_), 8 | 14) => text
            .get(..8)
            .zip(text.get(8..))
            .and_then(|(date, time)| format!("{date}T{time:0<6}").parse().ok()),
        // A time with an offset says itself what it means.
        _ if let Ok(instant) = text.replace(" UTC", "Z").replace(" +", "+").parse() => {
            return Ok(Some(instant));
        }
        _ => civil(text, order)?,
    };
    let civil = civil.ok_or_else(|| {
        anyhow!("expected a date such as 2025-03-04 09:00:00, with four digits in the year")
    })?;
    Ok(Some(
        zone.to_ambiguous_timestamp(civil)
            .compatible()
            .unwrap_or(Timestamp::MAX),
    ))
}

fn civil(text: &str, order: Option<DateOrder>) -> anyhow::Result<Option<DateTime>> {
    let time_start = text
        .find(':')
        .and_then(|colon| text[..colon].rfind([' ', 'T']));
    let (date, time) = match time_start {
        Some(at) => (
            text[..at].trim_end_matches([' ', ',']),
            TIMES
                .iter()
                .find_map(|format| Time::strptime(format, &text[at + 1..]).ok()),
        ),
        None => (text, Some(Time::midnight())),
    };
    let read = |formats: &[&str]| {
        formats.iter().find_map(|format| {
            Date::strptime(format, date)
                .ok()
                .filter(|date| date.year() >= 1000)
        })
    };
    let day_first = read(&["%d/%m/%Y", "%d-%m-%Y"]);
    let month_first = read(&["%m/%d/%Y", "%m-%d-%Y"]);
    let by_order = match (order, day_first, month_first) {
        (Some(DateOrder::Dmy), ..) => day_first,
        (Some(DateOrder::Mdy), ..) => month_first,
        (None, Some(one), Some(other)) if one != other => {
            bail!("{date} may be {one} or {other}: set --date-order to dmy or mdy")
        }
        (None, ..) => day_first.or(month_first),
    };
    let date = read(&YEAR_FIRST).or_else(|| read(&PLAIN)).or(by_order);
    date.map(|date| Ok(date.to_datetime(time.context("expected a time of day such as 09:00:00")?)))
        .transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, order: Option<DateOrder>) -> anyhow::Result<Option<String>> {
        Ok(parse(text, &jiff::tz::offset(7).to_time_zone(), order)?
            .map(|instant| instant.to_string()))
    }

    #[test]
    fn every_spelling_gives_one_instant() {
        for text in [
            "2020-03-25 21:30:00",
            "2020-03-25T21:30:00.000",
            "2020/3/25 21:30",
            "25.03.2020 21:30",
            "25/03/2020 21:30:00",
            "3/25/2020 9:30 PM",
            "25 Mar 2020 21:30",
            "March 25, 2020, 9:30:00 pm",
            "20200325213000",
            "2020-03-25T14:30:00Z",
            "2020-03-25 16:30:00+02",
            "2020-03-25 14:30:00 UTC",
            "1585146600",
            "1585146600000",
        ] {
            assert_eq!(
                read(text, None).unwrap().as_deref(),
                Some("2020-03-25T14:30:00Z"),
                "{text}"
            );
        }
        assert_eq!(read("0000-00-00 00:00:00", None).unwrap(), None);
        assert!(read("9999-12-31 23:59:59", None).unwrap().is_some());
    }

    #[test]
    fn nothing_is_guessed() {
        assert!(
            read("03/04/2025", None)
                .unwrap_err()
                .to_string()
                .contains("--date-order")
        );
        assert_eq!(
            read("03/04/2025 07:00", Some(DateOrder::Dmy))
                .unwrap()
                .unwrap(),
            "2025-04-03T00:00:00Z"
        );
        for bad in [
            "25/03/20",
            "43915.5",
            "2020-02-30",
            "2020-03-25 25:00",
            "soon",
            "-",
        ] {
            assert!(read(bad, None).is_err(), "{bad}");
        }
    }
}
