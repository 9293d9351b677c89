//! CSV in which text stays text when a spreadsheet opens it.

use serde::Serialize;
use serde_json::Value;

/// Without it, Excel reads UTF-8 as the local code page.
const MARK: char = '\u{feff}';

/// A whole file, with its heading.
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

/// For a file whose rows are not known yet, and so may need the mark.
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

/// The text that a cell stands for: without the guard that [`write`] adds, or Excel's own `="007"`.
pub fn unguard(cell: &str) -> &str {
    let guarded = cell.strip_prefix('\'').filter(|text| would_change(text));
    let as_formula = || cell.strip_prefix("=\"")?.strip_suffix('"');
    guarded.or_else(as_formula).unwrap_or(cell)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) if would_change(text) => format!("'{text}"),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// A spreadsheet runs what starts like a formula, and turns the SKU 0024 into the number 24.
fn would_change(text: &str) -> bool {
    let is_formula = text
        .trim_start()
        .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || text.starts_with(['\t', '\r', '\n']);
    is_formula || text.trim().parse::<f64>().is_ok_and(f64::is_finite)
}
