//! The end of a grant, as people and spreadsheets write it. Whatever could mean two days is refused.

use chrono::{NaiveDate, NaiveTime};

use crate::domain::time::Time;
use crate::microsoft::parse_date;
use crate::text;

/// Parses a date from the file. A time without an offset is in UTC, and a day without a time means that day's end.
pub fn parse_until(written: &str) -> Result<Time, String> {
    let written = written.strip_suffix(" UTC").unwrap_or(written);
    let quoted = text::excerpt(written, 30);
    if has_lost_a_digit(written) {
        return Err(format!(
            "until: {quoted:?} seems to be cut short; write the day with two digits"
        ));
    }
    if let Some(time) = parse_date(written) {
        return Ok(time);
    }
    let unreadable = || {
        format!("until: {quoted:?} is not a date; write it as 2027-01-31 or 2027-01-31T23:59:59Z")
    };
    let (day, time) = split_day_and_time(written);
    let time = parse_time(time).ok_or_else(unreadable)?;
    match possible_days(day).as_slice() {
        [day] => Ok(Time::from_seconds(day.and_time(time).and_utc().timestamp())),
        [one, other] => Err(format!(
            "until: {quoted:?} is ambiguous; write {one} or {other}"
        )),
        _ => Err(unreadable()),
    }
}

/// Whether a date seems cut short. No tool writes the month with two digits and the day with one, as in `2027-02-2`.
fn has_lost_a_digit(written: &str) -> bool {
    match *Vec::from_iter(written.split(['-', '/', '.'])) {
        [year, month, day] if (year.len(), month.len(), day.len()) == (4, 2, 1) => {
            month.starts_with('0') || written.contains('-')
        }
        _ => false,
    }
}

/// Whether `written` could be the start of a longer date: its last part is empty, or is a digit that can begin a
/// two-digit day, as in `2027/1/3`.
pub fn could_be_longer(written: &str) -> bool {
    let last_part = written.rsplit(['-', '/', '.']).next();
    matches!(last_part, Some("" | "1" | "2" | "3"))
}

/// Splits a date into day and time. The time starts at the word with the first colon, and defaults to 23:59:59.
fn split_day_and_time(written: &str) -> (&str, &str) {
    let before_colon = written.split_once(':').map(|(before, _)| before);
    let start = before_colon.and_then(|before| before.rfind([' ', 'T']));
    match start.and_then(|start| written.split_at_checked(start)) {
        Some((day, time)) => (
            day.trim_end_matches([',', ' ']),
            time.trim_start_matches('T'),
        ),
        None => (written, "23:59:59"),
    }
}

/// Parses a day such as `17 Nov 2029` or `November 17, 2029`.
fn day_with_month_name(written: &str) -> Option<NaiveDate> {
    let words = written
        .split([' ', '-', '/', '.', ','])
        .filter(|word| !word.is_empty());
    let words: Vec<_> = words.collect();
    // Require a four-digit year, since a two-digit year could be the day.
    words.last().filter(|year| year.len() == 4)?;
    let in_format = |format| NaiveDate::parse_from_str(&words.join(" "), format).ok();
    ["%d %B %Y", "%B %d %Y", "%A %d %B %Y", "%A %B %d %Y"]
        .into_iter()
        .find_map(in_format)
}

fn possible_days(written: &str) -> Vec<NaiveDate> {
    if let Some(day) = day_with_month_name(written) {
        return vec![day];
    }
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
            "2027-01-31 23:59:59+00",
            "2027-01-31 23:59:59 UTC",
            "31 Jan 2027",
            "31-JAN-2027",
            "January 31, 2027",
            "Sunday, January 31, 2027 11:59:59 PM",
            "/Date(1801439999000)/",
        ] {
            assert_eq!(
                parse_until(written).unwrap().to_string(),
                "2027-01-31T23:59:59Z",
                "{written}"
            );
        }
        assert!(parse_until("5/5/2027").is_ok());
        assert!(parse_until("2027/12/2").is_ok());
        for written in ["2027-02-2", "2027-12-2", "2027/02/2"] {
            assert!(parse_until(written).unwrap_err().contains("cut short"));
        }
        assert!(parse_until("01/02/2027").unwrap_err().contains("ambiguous"));
        for written in [
            "46418",
            "1/31/27",
            "27-01-31",
            "31/31/2027",
            "17 Nov 29",
            "never",
        ] {
            assert!(
                parse_until(written).unwrap_err().contains("not a date"),
                "{written}"
            );
        }
    }
}
