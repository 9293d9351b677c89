//! Makes a reply safe to post. A value is kept only if a rule here says why it may be.

use serde_json::{Map, Value};

use super::known;
use super::stand_ins::StandIns;
use crate::microsoft::{parse_date, parse_time_span};

/// Quantities and waiting times are below this number. A larger number may be an id, so it is replaced.
const LARGEST_NUMBER: f64 = 1e6;
const LONGEST_WORD: usize = 40;
const LONGEST_ID: usize = 128;
/// The phrases that the service looks for in an error message. A report keeps them, since a replay needs them.
const TELLING_WORDS: [&str; 3] = [
    "B2B key",
    "AuthenticationTokenInvalid",
    "InconsistentClientId",
];

pub struct Cleaner {
    stand_ins: StandIns,
    /// The `userId` of each key: the game's own name for the player. It can look like any value that is otherwise kept.
    user_ids: Vec<String>,
}

impl Cleaner {
    pub fn new(user_ids: impl IntoIterator<Item = String>) -> Self {
        let user_ids = user_ids.into_iter().filter(|id| !id.is_empty());
        Self {
            stand_ins: StandIns::default(),
            user_ids: user_ids.map(|id| id.to_lowercase()).collect(),
        }
    }

    /// Returns a copy of `value` that is safe to post. `field` is the name of the JSON field that holds it.
    pub fn clean(&mut self, field: &str, value: &Value) -> Value {
        match value {
            Value::Null | Value::Bool(_) => value.clone(),
            Value::Number(number) => self.number(field, number),
            Value::String(text) => self.text(field, text).into(),
            Value::Array(items) => items.iter().map(|item| self.clean(field, item)).collect(),
            Value::Object(members) => {
                let mut cleaned = Map::new();
                for (name, value) in members {
                    cleaned.insert(self.name(name), self.clean(name, value));
                }
                cleaned.into()
            }
        }
    }

    /// Cleans the name of a field, a claim or a header. A name that is not a plain word is replaced, since it may be
    /// data, as in a map keyed by id.
    pub fn name(&mut self, name: &str) -> String {
        if known::is_field(name) || (is_word(name) && !self.names_the_player(name)) {
            return name.to_owned();
        }
        let digest = crate::domain::verdict::fingerprint(name);
        format!("<name {}>", self.stand_ins.of(&format!("z{digest:08x}")))
    }

    pub fn id(&mut self, id: &str) -> String {
        let is_id = id.len() <= LONGEST_ID
            && id
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || b":-{}".contains(&it));
        if is_id {
            self.stand_ins.of(id)
        } else {
            outline(id)
        }
    }

    pub fn text(&mut self, field: &str, text: &str) -> String {
        let field = field.to_ascii_lowercase();
        if text.trim().is_empty() || known::is_state(&field, text) {
            return text.to_owned();
        }
        if field == "skuid" && text.len() == 4 && text.starts_with('0') && text.is_ascii() {
            return text.to_owned();
        }
        if is_id_field(&field) {
            return self.id(text);
        }
        if field == "continuationtoken" {
            return format!("<token {}>", self.name(&format!("<{text}")));
        }
        if is_date_or_span(text) {
            return text.to_owned();
        }
        if self.names_the_player(text) {
            let prefix = if text.starts_with("pub:") { "pub:" } else { "" };
            return format!("{prefix}<has the key's userId>");
        }
        let is_flag = text.trim().to_lowercase().parse::<bool>().is_ok();
        let is_count = text.len() <= 6 && text.bytes().all(|byte| byte.is_ascii_digit());
        if is_flag
            || (is_count && is_count_field(&field))
            || (known::is_enum(&field) && is_word(text))
        {
            return text.to_owned();
        }
        if uuid::Uuid::try_parse(text).is_ok() {
            return self.id(text);
        }
        if is_date_field(&field) && text.len() <= LONGEST_WORD {
            return format!("<like {}>", pattern(text));
        }
        outline(text)
    }

    fn number(&mut self, field: &str, number: &serde_json::Number) -> Value {
        let field = field.to_ascii_lowercase();
        let written = number.to_string();
        let is_small = number.as_f64().is_some_and(|it| it.abs() < LARGEST_NUMBER);
        let is_id = field != "skuid" && (is_id_field(&field) || field == "identityvalue");
        if is_small && !is_id {
            return number.clone().into();
        }
        let stand_in = self.stand_ins.of(&written);
        stand_in.parse().map_or(0.into(), Value::Number)
    }

    fn names_the_player(&self, text: &str) -> bool {
        let text = text.to_lowercase();
        let text = text.strip_prefix("pub:").unwrap_or(&text);
        // A very short user id must match the whole text, or it would be found inside ordinary words.
        self.user_ids
            .iter()
            .any(|id| text == id || (id.len() >= 4 && text.contains(id)))
    }
}

fn is_id_field(field: &str) -> bool {
    field.ends_with("id") || field.ends_with("ids") || field == "recurrencedata"
}

fn is_count_field(field: &str) -> bool {
    ["quantity", "retry-after", "code"].contains(&field)
}

fn is_date_field(field: &str) -> bool {
    ["date", "time", "modified", "retry-after"]
        .iter()
        .any(|word| field.contains(word))
}

/// Whether `text` looks like a name that a programmer chose. An id has more digits, and few vowels.
fn is_word(text: &str) -> bool {
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    let is_plain = text
        .bytes()
        .all(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it));
    let may_be_store_id =
        text.len() == 12 && !text.to_lowercase().contains(['a', 'e', 'i', 'o', 'u']);
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.len() <= LONGEST_WORD
        && is_plain
        && digits <= 2
        && !may_be_store_id
}

fn is_date_or_span(text: &str) -> bool {
    let inside = text
        .strip_prefix("/Date(")
        .and_then(|rest| rest.strip_suffix(")/"));
    let has_nothing_else = inside
        .unwrap_or(text)
        .bytes()
        .all(|it| it.is_ascii_digit() || b"TZUC:.+- ".contains(&it));
    has_nothing_else
        && text.len() <= LONGEST_WORD
        && (parse_date(text).is_some() || parse_time_span(text).is_some())
}

/// Reduces a date that the service cannot read to its format, such as `99/99/9999`.
fn pattern(text: &str) -> String {
    let blur = |c: char| match c {
        '0'..='9' => '9',
        ' ' | '/' | ':' | '.' | ',' | '+' | '-' => c,
        _ => 'a',
    };
    text.chars().map(blur).collect()
}

/// Reduces free text to its length and the known error codes in it.
pub fn outline(text: &str) -> String {
    let lower = text.to_ascii_lowercase();
    let mut codes = Vec::from_iter(
        TELLING_WORDS
            .into_iter()
            .filter(|word| lower.contains(&word.to_ascii_lowercase())),
    );
    // Also keep an error code of Microsoft's token library, such as IDX10511.
    let is_idx = |word: &&str| {
        word.strip_prefix("IDX")
            .is_some_and(|rest| rest.len() == 5 && rest.parse::<u32>().is_ok())
    };
    codes.extend(
        text.split(|c: char| !c.is_ascii_alphanumeric())
            .find(is_idx),
    );
    let length = text.chars().count();
    match codes.as_slice() {
        [] => format!("<text of {length} characters>"),
        _ => format!("<text of {length} characters, with: {}>", codes.join(", ")),
    }
}
