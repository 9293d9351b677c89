//! Lenient reading of an item's fields. A reader gives `None` for a field that is absent, null or blank, and its error
//! is the field's name. Names match in any letter case, since Microsoft's own examples disagree on it.

use chrono::{DateTime, NaiveDateTime};
use serde_json::Value;
use smol_str::{SmolStr, format_smolstr};

use crate::domain::time::Time;
use crate::domain::verdict::{Record, Terms};
use crate::text;

pub type Field<T> = Result<Option<T>, &'static str>;

/// Ids are cut to this length, which keeps an absurd one out of indexes and messages. Real ones are a few dozen
/// characters.
const LONGEST_ID: usize = 256;

/// A JSON value from Microsoft, with lenient readers for its fields.
#[derive(Clone, Copy)]
pub struct Item<'a>(pub &'a Value);

impl<'a> Item<'a> {
    fn member(self, name: &str) -> Option<&'a Value> {
        let members = self.0.as_object()?;
        let in_any_case = || members.iter().find(|(it, _)| it.eq_ignore_ascii_case(name));
        let value = members.get(name).or_else(|| Some(in_any_case()?.1));
        value.filter(|value| !value.is_null())
    }

    pub fn get(self, name: &str) -> Option<&'a Value> {
        let is_blank = |value: &Value| value.as_str().is_some_and(|text| text.trim().is_empty());
        self.member(name).filter(|value| !is_blank(value))
    }

    pub fn text(self, name: &str) -> Option<&'a str> {
        self.get(name)?.as_str()
    }

    /// The items of a list field. There are none if the field is missing or is not a list.
    pub fn list(self, name: &str) -> impl Iterator<Item = Self> + use<'a> {
        let items = self.get(name).and_then(Value::as_array);
        items.into_iter().flatten().map(Self)
    }

    fn read<T>(self, name: &'static str, convert: impl FnOnce(&'a Value) -> Option<T>) -> Field<T> {
        self.get(name)
            .map(|value| convert(value).ok_or(name))
            .transpose()
    }

    pub fn object(self, name: &'static str) -> Result<Self, &'static str> {
        Ok(Self(
            self.read(name, |value| value.is_object().then_some(value))?
                .unwrap_or(&Value::Null),
        ))
    }

    pub fn id(self, name: &'static str) -> Field<SmolStr> {
        self.read(name, |value| match value {
            Value::String(id) => Some(text::excerpt(id.trim(), LONGEST_ID).into()),
            // As a number, the SKU 0024 has lost its zeros.
            _ if name == "skuId" => Some(format_smolstr!("{:04}", value.as_u64()?)),
            _ => None,
        })
    }

    /// An enum's value, in lower case and without separators.
    pub fn word(self, name: &'static str) -> Result<String, &'static str> {
        let written = self.read(name, Value::as_str)?.unwrap_or_default();
        let mut word = written.to_ascii_lowercase();
        word.retain(|c| !c.is_whitespace() && c != '_' && c != '-');
        Ok(word)
    }

    /// Reads a boolean. An absent one is false, since serializers leave false out. A blank could be either, so it is an
    /// error.
    pub fn flag(self, name: &'static str) -> Result<bool, &'static str> {
        let flag = match self.member(name) {
            None => Some(false),
            Some(Value::String(word)) => word.trim().to_lowercase().parse().ok(),
            Some(Value::Number(number)) => number.as_u64().filter(|&it| it <= 1).map(|it| it == 1),
            Some(value) => value.as_bool(),
        };
        flag.ok_or(name)
    }

    pub fn number(self, name: &'static str) -> Field<f64> {
        self.read(name, |value| {
            value.as_f64().or_else(|| {
                value
                    .as_str()?
                    .trim()
                    .parse()
                    .ok()
                    .filter(|n: &f64| n.is_finite())
            })
        })
    }

    /// Reads a whole number from 0 up. Anything else gives `None`.
    pub fn count(self, name: &'static str) -> Option<u64> {
        let number = self.number(name).ok()??;
        (number >= 0.0 && number.fract() == 0.0).then_some(number as u64)
    }

    pub fn date(self, name: &'static str) -> Field<Time> {
        // .NET writes a date that was never set as the year 1.
        let year_two = Time::EARLIEST + 365 * crate::domain::time::DAY;
        Ok(self
            .read(name, |value| parse_date(value.as_str()?))?
            .filter(|&date| date >= year_two))
    }

    pub fn seconds(self, name: &'static str) -> Field<u64> {
        self.read(name, |value| parse_time_span(value.as_str()?))
    }

    /// Whether this body reports an error, whatever HTTP status it came with.
    pub fn is_error(self) -> bool {
        let says = |name| self.get(name).is_some_and(|it| !Item(it).is_bare());
        let is_fine = self
            .word("code")
            .is_ok_and(|code| code == "ok" || code == "success");
        says("error") || says("errors") || says("innererror") || (says("code") && !is_fine)
    }

    /// Whether this has the members of an error's envelope, even if they are blank.
    pub fn is_like_an_error(self) -> bool {
        let names = ["error", "errors", "innererror", "code", "message"];
        names.into_iter().any(|name| self.member(name).is_some())
    }

    /// Whether this says nothing at all: it is null, or has only members that are null, empty or zero.
    pub fn is_bare(self) -> bool {
        match self.0 {
            Value::Object(members) => members.values().map(Item).all(Item::is_bare),
            Value::Array(items) => items.is_empty(),
            Value::String(text) => text.is_empty(),
            Value::Number(_) => *self.0 == 0,
            Value::Bool(_) => false,
            Value::Null => true,
        }
    }

    /// Builds a record from the fields that subscriptions and products share. `ends` is the record's own end, which is
    /// kept if its terms are unreadable.
    pub fn record(self, terms: Result<Terms, &'static str>, ends: Option<Time>) -> Record {
        let product_id = self.id("productId").ok().flatten();
        let terms = match (&product_id, self.id("skuId").and(terms)) {
            (None, _) => Terms::Unreadable {
                field: "productId".into(),
                ends: None,
            },
            (_, Err(field)) => Terms::Unreadable {
                field: field.into(),
                ends,
            },
            (_, Ok(terms)) => terms,
        };
        Record {
            product_id: product_id.unwrap_or_default(),
            sku_id: self.id("skuId").ok().flatten().unwrap_or_default(),
            purchase_id: None,
            other_ids: Box::default(),
            start: None,
            end: None,
            trial: false,
            terms,
        }
    }
}

/// Parses RFC 3339 or `/Date(ms)/`, cut to whole seconds. The seconds may be missing, and a missing offset means UTC.
pub fn parse_date(text: &str) -> Option<Time> {
    let text = text.trim();
    if let Some(inner) = text
        .strip_prefix("/Date(")
        .and_then(|rest| rest.strip_suffix(")/"))
    {
        // An offset may follow, but the milliseconds are UTC regardless.
        let millis = inner
            .rsplit_once(['+', '-'])
            .map(|(millis, _)| millis)
            .filter(|millis| !millis.is_empty());
        return Some(Time::from_millis(millis.unwrap_or(inner).parse().ok()?).whole_seconds());
    }
    // The parser would take 31-01-30 for a day in the year 31.
    if text.find('-') != Some(4) {
        return None;
    }
    if let Ok(date) = DateTime::parse_from_rfc3339(text).or_else(|_| text.parse()) {
        return Some(Time::from_seconds(date.timestamp()));
    }
    let text = text.replacen(' ', "T", 1);
    ["%FT%T%.f", "%FT%R"].iter().find_map(|format| {
        let with_offset = DateTime::parse_from_str(&text, &format!("{format}%#z"));
        let in_utc = |_| NaiveDateTime::parse_from_str(&text, format).map(|date| date.and_utc());
        let date = with_offset.map(|date| date.to_utc()).or_else(in_utc).ok()?;
        Some(Time::from_seconds(date.timestamp()))
    })
}

/// Parses `[d.]hh:mm:ss[.fffffff]` or `dd:hh:mm:ss[.f]` into whole seconds. A negative span has run out, and gives 0.
pub fn parse_time_span(text: &str) -> Option<u64> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let number = |part: &str| {
        is_digits(part)
            .then(|| part.parse::<u32>().ok().map(u64::from))
            .flatten()
    };
    let text = text.trim();
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (days, hours, minutes, seconds) = match *unsigned.split(':').collect::<Vec<_>>() {
        [days, hours, minutes, seconds] => (days, hours, minutes, seconds),
        [head, minutes, seconds] => {
            let (days, hours) = head.split_once('.').unwrap_or(("0", head));
            (days, hours, minutes, seconds)
        }
        _ => return None,
    };
    let (seconds, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
    let minutes = number(minutes)?;
    let seconds = number(seconds)?;
    let total = ((number(days)? * 24 + number(hours)?) * 60 + minutes) * 60 + seconds;
    (is_digits(fraction) && minutes < 60 && seconds < 60).then_some(if unsigned == text {
        total
    } else {
        0
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_documented_form_of_a_date_is_read() {
        for written in [
            "2027-01-31T23:59:59Z",
            "2027-01-31T23:59:59.00+00:00",
            "2027-01-31T23:59:59.9999999999999+00:00",
            "2027-02-01T05:29:59.5+05:30",
            "2027-01-31T23:59:59",
            "2027-01-31T23:59:59.2552941",
            "2027-01-31 23:59:59",
            "2027-01-31 23:59:59+00",
            "2027-02-01 01:59:59.5+02",
            "/Date(1801439999000)/",
            "/Date(1801439999500-0800)/",
        ] {
            assert_eq!(
                parse_date(written).unwrap().to_string(),
                "2027-01-31T23:59:59Z",
                "{written}"
            );
        }
        assert_eq!(
            parse_date("9999-12-31T23:59:59.9999999-08:00"),
            Some(Time::NEVER)
        );
        let without_seconds = parse_date("2027-01-31T02:13Z").unwrap();
        assert_eq!(without_seconds.to_string(), "2027-01-31T02:13:00Z");
        assert_eq!(parse_date("/Date(-62135596800000)/"), Some(Time::EARLIEST));
        for written in [
            "",
            "soon",
            "31-01-30 12:00",
            "31-01-30T12:00:00Z",
            "01/02/2027",
            "2027-02-30T00:00:00Z",
            "/Date()/",
            "/Date(1e3)/",
        ] {
            assert_eq!(parse_date(written), None, "{written}");
        }
    }

    #[test]
    fn both_forms_of_a_time_span_are_read() {
        assert_eq!(parse_time_span("09:43:52.8580690"), Some(35_032));
        assert_eq!(parse_time_span("2.00:00:01"), Some(172_801));
        assert_eq!(parse_time_span("02:00:00:01.5"), Some(172_801));
        assert_eq!(parse_time_span("-00:10:00"), Some(0));
        for written in [
            "",
            "10",
            "10:00",
            "1:60:00",
            "1:+1:00",
            "1:00:00.",
            "99999999999.00:00:00",
            "1:2:3:4:5",
        ] {
            assert_eq!(parse_time_span(written), None, "{written}");
        }
    }
}
