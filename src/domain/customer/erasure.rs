//! Removes customers' names from text that staff have written about them.

use regex::Regex;

use super::{Customer, CustomerId};

const ERASED: &str = "[erased]";
const LEFT_OUT: &str = "[name left out]";
const EMAIL_ADDRESS: &str = r"\S+@[\w.-]*\w";

/// Finds some customers' ids and labels, and any e-mail address. Other words for a person cannot be recognised.
pub struct Names(Option<Regex>);

impl Names {
    pub fn of<'a>(people: impl IntoIterator<Item = &'a Customer>) -> Self {
        let mut names = Vec::new();
        for person in people {
            names.extend(person.ids().map(CustomerId::as_str));
            names.extend(person.state.label.as_deref());
        }
        // Longest first, in case one name is the start of another.
        names.sort_by_key(|name| std::cmp::Reverse(name.len()));
        let mut pattern = format!("(?i){EMAIL_ADDRESS}");
        for name in names {
            pattern += &format!(r"|\b{{start-half}}{}\b{{end-half}}", regex::escape(name));
        }
        Self(Regex::new(&pattern).ok())
    }

    /// Returns `text` with each name replaced by `[erased]`, for people who are being erased.
    pub fn erased_from(&self, text: &str) -> String {
        self.replaced_in(text, ERASED)
    }

    /// Returns `text` with the names left out, for people who are not erased but whom its reader must not learn of.
    pub fn left_out_of(&self, text: &str) -> String {
        self.replaced_in(text, LEFT_OUT)
    }

    /// Replaces each name with `marker`. If there are too many names to search for, it replaces the whole text.
    fn replaced_in(&self, text: &str, marker: &str) -> String {
        match &self.0 {
            Some(names) => names.replace_all(text, marker).into_owned(),
            None => marker.into(),
        }
    }
}
