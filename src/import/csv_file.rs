//! CSV as Excel and PowerShell save it.

use std::io;

use anyhow::{Context, anyhow, ensure};

use super::line::{Cells, Column, Line, Lines, require_text};
use crate::{spreadsheet, text};

/// A quoted cell may go on over this many lines. Beyond that, its closing quote is taken to be missing.
const MOST_LINES_PER_ROW: usize = 50;

type NumberedLine = (u64, io::Result<Vec<u8>>);

pub fn read(mut lines: impl Iterator<Item = NumberedLine> + 'static) -> anyhow::Result<Lines> {
    let (number, heading) = loop {
        let (number, line) = lines.next().context("it has no heading")?;
        let line = line?;
        // PowerShell 5 starts with the rows' type, and Excel can be told the separator.
        if !line.starts_with(b"#TYPE")
            && !line.starts_with(b"sep=")
            && !line.trim_ascii().is_empty()
        {
            break (number, line);
        }
    };
    // Excel uses the semicolon where the comma is the decimal mark, and the tab for "Unicode Text".
    let separator = heading
        .iter()
        .copied()
        .find(|byte| b",;\t".contains(byte))
        .unwrap_or(b',');
    let columns =
        columns(&split(&heading, separator)).map_err(|cause| anyhow!("line {number}: {cause}"))?;

    let rows = std::iter::from_fn(move || next_row(&mut lines, separator).transpose());
    let lines = rows.map(move |row| {
        let (number, cells) = row?;
        Ok(Line {
            number,
            cells: by_column(&columns, &cells),
        })
    });
    let is_blank = |line: &Line| line.cells.as_ref().is_ok_and(Cells::is_empty);
    Ok(Box::new(
        lines.filter(move |line| !line.as_ref().is_ok_and(is_blank)),
    ))
}

/// The number of a row's first line, and its cells.
fn next_row(
    lines: &mut impl Iterator<Item = NumberedLine>,
    separator: u8,
) -> anyhow::Result<Option<(u64, Vec<Vec<u8>>)>> {
    let Some((number, first)) = lines.next() else {
        return Ok(None);
    };
    let mut row = first.with_context(|| format!("line {number}"))?;
    let mut more = lines.take(MOST_LINES_PER_ROW);
    while is_inside_quotes(&row, separator) {
        let next = more.next().and_then(|(_, line)| line.ok());
        ensure!(
            next.is_some(),
            "line {number}: a quote is opened and never closed"
        );
        row.push(b'\n');
        row.extend(next.unwrap_or_default());
    }
    // A stray quote would otherwise swallow the rows up to the next one.
    ensure!(
        !row.contains(&b'\n') || has_whole_quoted_cells(&row, separator),
        "line {number}: a quote is opened and never closed"
    );
    Ok(Some((number, split(&row, separator))))
}

/// Whether every quote that closes is at the end of its cell.
fn has_whole_quoted_cells(row: &[u8], separator: u8) -> bool {
    // Every other part lies outside quotes. An empty one is between the two halves of an escaped quote.
    let mut after_closing_quotes = row.split(|&byte| byte == b'"').step_by(2).skip(1);
    after_closing_quotes.all(|part| part.first().is_none_or(|&byte| byte == separator))
}

/// If it is, a separator after it starts no new cell.
fn is_inside_quotes(row: &[u8], separator: u8) -> bool {
    row.contains(&b'"')
        && split(&[row, &[separator]].concat(), separator).len() == split(row, separator).len()
}

fn split(row: &[u8], separator: u8) -> Vec<Vec<u8>> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(separator)
        .from_reader(row);
    let record = reader
        .byte_records()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default();
    record.iter().map(<[u8]>::to_vec).collect()
}

/// `None` for a column without a name, which Excel adds where a cell was once used.
fn columns(heading: &[Vec<u8>]) -> Result<Vec<Option<Column>>, String> {
    let mut columns = Vec::new();
    for name in heading {
        let name = text::trim(require_text(name)?);
        let column = (!name.is_empty())
            .then(|| Column::named(name))
            .transpose()?;
        if column.is_some() && columns.contains(&column) {
            return Err(format!("the column {name} is there twice"));
        }
        columns.push(column);
    }
    if !columns.contains(&Some(Column::CustomerId)) {
        return Err("expected a heading with the column customer_id".into());
    }
    Ok(columns)
}

fn by_column(columns: &[Option<Column>], row: &[Vec<u8>]) -> Result<Cells, String> {
    let mut cells = Cells::new();
    for (index, cell) in row.iter().enumerate() {
        let cell = text::trim(spreadsheet::unguard(text::trim(require_text(cell)?)));
        // Ctrl-Z ends a file that DOS's `copy` has joined.
        if cell.is_empty() || cell == "\x1a" {
            continue;
        }
        let column = columns.get(index).copied().flatten();
        let column = column.ok_or_else(|| {
            format!(
                "cell {} has no heading; put quotes around text that has the separator",
                index + 1
            )
        })?;
        cells.insert(column, cell.to_owned());
    }
    Ok(cells)
}
