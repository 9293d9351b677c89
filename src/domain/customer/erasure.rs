//! Taking people out of what staff have written about them.

use regex::Regex;

use super::{Customer, CustomerId};

const ERASED: &str = "[erased]";
const LEFT_OUT: &str = "[name left out]";
const EMAIL_ADDRESS: &str = r"\S+@[\w.-]*\w";

/// Some customers' ids and labels, and any e-mail address. Other words for a person cannot be recognised.
pub struct Names(Option<Regex>);

impl Names {
    pub fn of<'a>(people: impl IntoIterator<Item = &'a Customer>) -> Self {
        let mut names = Vec::new();
        for person in people {
            names.extend(person.ids().map(CustomerId::as_str));
            names.extend(person.state.label.as_deref());
        }
        // The longer first, in case one starts another.
        names.sort_by_key(|name| std::cmp::Reverse(name.len()));
        let mut pattern = format!("(?i){EMAIL_ADDRESS}");
        for name in names {
            pattern += &format!(r"|\b{{start-half}}{}\b{{end-half}}", regex::escape(name));
        }
        Self(Regex::new(&pattern).ok())
    }

    /// For people who are being erased.
    pub fn erased_from(&self, text: &str) -> String {
        self.replaced_in(text, ERASED)
    }

    /// For people who stay, and whom the reader of `text` must not learn of.
    pub fn left_out_of(&self, text: &str) -> String {
        self.replaced_in(text, LEFT_OUT)
    }

    /// All of `text` goes if the names are too many to look for.
    fn replaced_in(&self, text: &str, marker: &str) -> String {
        match &self.0 {
            Some(names) => names.replace_all(text, marker).into_owned(),
            None => marker.into(),
        }
    }
}
