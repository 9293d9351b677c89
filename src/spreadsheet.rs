//! CSV in which text stays text when a spreadsheet opens it.

use serde::Serialize;
use serde_json::Value;

/// The byte-order mark. Without it, Excel reads UTF-8 as the local code page.
const MARK: char = '\u{feff}';
/// The other characters that can start a new cell, in regions and programs that do not separate by commas.
const SEPARATORS: [char; 4] = [';', '\t', '\r', '\n'];

/// Writes a whole file, with its heading. It has a byte-order mark only if the rows are not all ASCII.
pub fn write(columns: &[&str], rows: &[impl Serialize]) -> anyhow::Result<Vec<u8>> {
    let body = write_rows(columns, rows)?;
    let heading = heading(columns);
    let heading = if body.is_ascii() {
        heading.trim_start_matches(MARK)
    } else {
        &heading
    };
    Ok([heading.as_bytes(), &body].concat())
}

/// The heading line, always with a byte-order mark, since the rows that will follow may need one.
pub fn heading(columns: &[&str]) -> String {
    format!("{MARK}{}\r\n", columns.join(","))
}

pub fn write_rows(columns: &[&str], rows: &[impl Serialize]) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    for row in rows {
        let row = serde_json::to_value(row)?;
        let cells = columns
            .iter()
            .map(|column| cell(row.get(column).unwrap_or(&Value::Null)));
        writer.write_record(cells)?;
    }
    Ok(writer.into_inner()?)
}

/// The text that a cell stands for: without the guards that [`write`] adds, or Excel's own `="007"`.
pub fn unguard(cell: &str) -> String {
    let as_formula = cell
        .strip_prefix("=\"")
        .and_then(|rest| rest.strip_suffix('"'));
    if let Some(text) = as_formula {
        return text.to_owned();
    }
    let whole = cell.strip_prefix('\'').filter(|text| would_change(text));
    let mut text = String::new();
    for (index, part) in whole
        .unwrap_or(cell)
        .split_inclusive(SEPARATORS)
        .enumerate()
    {
        let guarded = part
            .strip_prefix('\'')
            .filter(|rest| index > 0 && is_formula(rest));
        text += guarded.unwrap_or(part);
    }
    text
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => guard(text),
        other => other.to_string(),
    }
}

/// Puts an apostrophe before each part of `text` that a spreadsheet would run or change.
fn guard(text: &str) -> String {
    let mut guarded = String::new();
    for (index, part) in text.split_inclusive(SEPARATORS).enumerate() {
        let needs_guard = if index == 0 {
            would_change(text) && !is_short_whole_number(text)
        } else {
            is_formula(part)
        };
        if needs_guard {
            guarded.push('\'');
        }
        guarded += part;
    }
    guarded
}

/// Whether a spreadsheet would change `text`. It runs what starts like a formula, and turns the SKU 0024 into 24.
fn would_change(text: &str) -> bool {
    let is_number = text.trim().parse::<f64>().is_ok_and(f64::is_finite);
    is_formula(text) || text.starts_with(['\t', '\r', '\n']) || is_number
}

/// Whether `text` is a whole number that a spreadsheet shows digit for digit. It shows longer ones as 1.2E+11.
fn is_short_whole_number(text: &str) -> bool {
    text.len() < 12 && !text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `text` starts like a formula. Leading quotes are skipped: a spreadsheet that splits on another separator
/// does not find them where it expects, so they protect nothing.
fn is_formula(text: &str) -> bool {
    text.trim_start_matches(|c: char| c.is_whitespace() || c == '"' || c == '\'')
        .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_formula_after_a_semicolon_is_guarded_too() {
        assert_eq!(guard("x;=1+1;"), "x;'=1+1;");
        assert_eq!(guard("=1;\"@a\t+b; c"), "'=1;'\"@a\t'+b; c");
    }

    #[test]
    fn only_a_number_that_a_spreadsheet_would_change_is_guarded() {
        let guarded = ["12345678901", "123456789012", "007", "1.50", "1e5"].map(guard);
        assert_eq!(
            guarded,
            ["12345678901", "'123456789012", "'007", "'1.50", "'1e5"]
        );
        assert_eq!(unguard("'42"), "42");
    }

    proptest! {
        #[test]
        fn no_separator_starts_a_formula_and_the_text_comes_back(text in "[a;\t\n =@'\"-]{0,12}") {
            let guarded = guard(&text);
            for part in guarded.split(SEPARATORS) {
                prop_assert!(!part.trim_start_matches([' ', '"']).starts_with(['=', '@', '-']), "{guarded:?}");
            }
            // Text that is itself a guarded line break cannot be told from one.
            prop_assume!(!text.starts_with("'\t") && !text.starts_with("'\n"));
            prop_assert_eq!(unguard(&guarded), text);
        }
    }
}
