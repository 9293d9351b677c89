//! CSV in which text stays text when a spreadsheet opens it.

use serde::Serialize;
use serde_json::Value;

pub fn write(columns: &[&str], rows: &[impl Serialize]) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    writer.write_record(columns)?;
    for row in rows {
        let row = serde_json::to_value(row)?;
        writer.write_record(
            columns
                .iter()
                .map(|column| cell(row.get(column).unwrap_or(&Value::Null))),
        )?;
    }
    let bytes = writer.into_inner()?;
    // Without the mark, Excel reads UTF-8 as the local code page.
    Ok(if bytes.is_ascii() {
        bytes
    } else {
        ["\u{feff}".as_bytes(), &bytes].concat()
    })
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
