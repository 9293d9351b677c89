//! The end of a grant, as people and spreadsheets write it. Whatever could mean two days is refused.

use chrono::{NaiveDate, NaiveTime};

use crate::microsoft::parse_date;
use crate::text;
use crate::time::Time;

/// A time without an offset is in UTC, and a day without a time lasts to its end.
pub fn parse_until(written: &str) -> Result<Time, String> {
    if let Some(time) = parse_date(written) {
        return Ok(time);
    }
    let quoted = text::excerpt(written, 30);
    let unreadable = || {
        format!("until: {quoted:?} is not a date; write it as 2027-01-31 or 2027-01-31T23:59:59Z")
    };
    let (day, time) = written
        .split_once([' ', 'T'])
        .unwrap_or((written, "23:59:59"));
    let time = parse_time(time).ok_or_else(unreadable)?;
    match possible_days(day).as_slice() {
        [day] => Ok(Time::from_seconds(day.and_time(time).and_utc().timestamp())),
        [one, other] => Err(format!(
            "until: {quoted:?} is ambiguous; write {one} or {other}"
        )),
        _ => Err(unreadable()),
    }
}

fn possible_days(written: &str) -> Vec<NaiveDate> {
    let parts: Vec<_> = written.split(['-', '/', '.']).collect();
    let orders = match *parts.as_slice() {
        [year, month, day] if year.len() == 4 => vec![(year, month, day)],
        [first, second, year] if year.len() == 4 => {
            vec![(year, first, second), (year, second, first)]
        }
        _ => Vec::new(),
    };
    let day_of = |(year, month, day): (&str, &str, &str)| {
        NaiveDate::from_ymd_opt(year.parse().ok()?, month.parse().ok()?, day.parse().ok()?)
    };
    let mut days: Vec<_> = orders.into_iter().filter_map(day_of).collect();
    days.dedup();
    days
}

fn parse_time(written: &str) -> Option<NaiveTime> {
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    formats
        .iter()
        .find_map(|format| NaiveTime::parse_from_str(written.trim(), format).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_if_it_can_mean_only_one_day() {
        for written in [
            "2027-01-31",
            "2027/1/31",
            "31.01.2027",
            "1/31/2027 11:59:59 PM",
            "2027-01-31 23:59:59",
            "2027-02-01T00:59:59+01:00",
            "/Date(1801439999000)/",
        ] {
            assert_eq!(
                parse_until(written).unwrap().to_string(),
                "2027-01-31T23:59:59Z",
                "{written}"
            );
        }
        assert!(parse_until("5/5/2027").is_ok());
        assert!(parse_until("01/02/2027").unwrap_err().contains("ambiguous"));
        for written in ["46418", "1/31/27", "27-01-31", "31/31/2027", "never"] {
            assert!(
                parse_until(written).unwrap_err().contains("not a date"),
                "{written}"
            );
        }
    }
}
