//! The Previous and Next links. A list can only be read forwards, so a page's URL also holds earlier pages' cursors.

use maud::{Markup, html};

const MOST_REMEMBERED: usize = 20;

/// The `after` parameter of a page's URL, which is empty on the first page. Its parts are joined by dots: the number of
/// cursors that were dropped to keep it short (which may be empty), and then the cursor of each later page.
pub struct Pager<'a>(pub &'a str);

impl Pager<'_> {
    /// The cursor at which this page starts.
    pub fn cursor(&self) -> &str {
        self.0.rsplit('.').next().unwrap_or_default()
    }

    /// The page number and the links. `url_of` builds a page's URL from a value for `after`.
    pub fn links(&self, next: Option<&str>, url_of: impl Fn(&str) -> String) -> Markup {
        let mut parts = self.0.split('.');
        let forgotten = usize::from(
            parts
                .next()
                .and_then(|it| it.parse::<u16>().ok())
                .unwrap_or(0),
        );
        let cursors: Vec<_> = parts.collect();
        let number = forgotten + cursors.len() + 1;
        let url_after = |cursors: &[&str]| {
            let (dropped, kept) = cursors.split_at(cursors.len().saturating_sub(MOST_REMEMBERED));
            match kept {
                [] => url_of(""),
                _ => url_of(&format!("{}.{}", forgotten + dropped.len(), kept.join("."))),
            }
        };
        let previous = cursors
            .split_last()
            .map(|(_, earlier)| earlier)
            .filter(|it| !it.is_empty() || forgotten == 0);
        html! {
            div.actions {
                @if number > 1 || next.is_some() { span.muted #page { "Page " (number) } }
                @if number > 2 { a.button href=(url_of("")) { "First page" } }
                @if let Some(previous) = previous { a.button href=(url_after(previous)) { "Previous page" } }
                @if let Some(next) = next { a.button href=(url_after(&[&cursors[..], &[next]].concat())) { "Next page" } }
            }
        }
    }
}
