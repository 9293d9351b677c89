//! CSV as Excel and PowerShell save it.

use std::io::{self, BufRead, Read};
use std::iter::Peekable;

use anyhow::{Context, bail, ensure};
use csv::ByteRecord;

use super::columns::{Column, Columns};
use super::dates;
use super::line::{Cells, Line, Lines, content, require_text};
use crate::spreadsheet;
use crate::text;

/// A quoted cell may go on over this many lines. Beyond that, its closing quote is taken to be missing.
const MOST_LINES_PER_ROW: usize = 50;

/// The heading is looked for among this many lines, since a report starts with a title.
const MOST_LINES_TO_HEADING: usize = 20;

const OPEN_QUOTE: &str = "a quote is opened and never closed";

struct Heading {
    separator: u8,
    columns: Vec<Place>,
}

/// What one column of the file holds, according to its heading.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Of(Column),
    Ignored,
    /// A column with an empty heading. Excel adds one where a cell was once used.
    Unnamed,
}

struct Row {
    /// The number of the row's first line.
    number: u64,
    cells: ByteRecord,
    /// Whether the row ends in a line end or a closing quote, which shows that its last cell is whole.
    is_ended: bool,
}

type NumberedLine = (u64, io::Result<Vec<u8>>);

pub fn read(
    mut lines: impl Iterator<Item = NumberedLine> + 'static,
    names: &Columns,
) -> anyhow::Result<Lines> {
    let mut above = Vec::new();
    let Heading { separator, columns } = find_heading(&mut lines, names, &mut above)?;
    for (number, line) in above {
        // Sorting a sheet together with its heading can put rows above it. A mere title has only a cell or two.
        let cells = by_column(&columns, &split(&line, separator)).unwrap_or_default();
        let is_row = cells.len() > 2 || cells.values().any(|cell| cell.starts_with("eyJ"));
        ensure!(
            !is_row,
            "line {number}: it looks like a row, but is above the heading; move the heading to the top"
        );
    }

    let source = RowSource {
        lines: lines.peekable(),
        row: io::Cursor::default(),
        first_line: 0,
        line_count: 0,
    };
    let mut reader = csv_reader(source, separator);
    let rows = std::iter::from_fn(move || next_row(&mut reader, separator).transpose());
    let lines = rows.map(move |row| {
        let row = row?;
        let cells = by_column(&columns, &row.cells).and_then(|cells| {
            match sign_of_a_cut(&columns, &row, &cells) {
                Some(cause) => Err(format!("it seems to be cut short: {cause}")),
                None => Ok(cells),
            }
        });
        Ok(Line {
            number: row.number,
            cells,
        })
    });
    let is_blank = |line: &Line| line.cells.as_ref().is_ok_and(Cells::is_empty);
    Ok(Box::new(
        lines.filter(move |line| !line.as_ref().is_ok_and(is_blank)),
    ))
}

/// Says why the row seems to be cut short, if it does. A download or a copy can stop anywhere, and a grant that has
/// lost its `until` would have no end.
fn sign_of_a_cut(columns: &[Place], row: &Row, cells: &Cells) -> Option<String> {
    if cells.is_empty() {
        return None;
    }
    // Some tools leave off a row's empty last cells. That is accepted for every column but a grant's `until`.
    let loses_its_end =
        |column| column == Column::Until && cells.contains_key(&Column::Entitlement);
    for place in columns.iter().skip(row.cells.len()) {
        if let Place::Of(column) = *place
            && (!row.is_ended || loses_its_end(column))
        {
            return Some(format!(
                "it stops before the column {column}. If that is meant to be empty, give the row all its separators"
            ));
        }
    }
    let cell = String::from_utf8_lossy(row.cells.iter().next_back()?);
    let Place::Of(column) = columns.get(row.cells.len() - 1)? else {
        return None;
    };
    let could_be_longer = match column {
        Column::CustomerId => true,
        Column::Until | Column::PeriodEnd => dates::could_be_longer(text::trim(&cell)),
        _ => false,
    };
    (could_be_longer && !row.is_ended).then(|| {
        format!(
            "the file stops in the column {column}. If the row is whole, add a line end after it"
        )
    })
}

/// Finds the heading: the first line that has the column `customer_id`. The lines before it go into `above`.
fn find_heading(
    lines: impl Iterator<Item = NumberedLine>,
    names: &Columns,
    above: &mut Vec<(u64, Vec<u8>)>,
) -> anyhow::Result<Heading> {
    // If no line has that column, report the first line with the most cells, which was most
    // likely meant as the heading.
    let mut widest = (0, "it has no heading".to_owned());
    for (number, line) in lines.take(MOST_LINES_TO_HEADING) {
        let line = line.with_context(|| format!("line {number}"))?;
        // Excel uses the semicolon where the comma is the decimal mark, and the tab for "Unicode Text".
        for separator in *b",;\t|" {
            let cells = split(&line, separator);
            let is_id = |cell: &[u8]| {
                names.named(&String::from_utf8_lossy(cell)) == Ok(Some(Column::CustomerId))
            };
            let width = cells
                .iter()
                .filter(|cell| !cell.trim_ascii().is_empty())
                .count();
            match columns(&cells, names) {
                Ok(columns) => return Ok(Heading { separator, columns }),
                Err(cause) if cells.iter().any(is_id) => bail!("line {number}: {cause}"),
                Err(cause) if width > widest.0 => {
                    widest = (width, format!("line {number}: {cause}"))
                }
                Err(_) => {}
            }
        }
        above.push((number, line));
    }
    bail!(widest.1)
}

/// Feeds the CSV reader a line at a time. It keeps the row's raw text so that its quotes can be checked, since the
/// reader accepts any stray quote.
struct RowSource<I: Iterator> {
    lines: Peekable<I>,
    row: io::Cursor<Vec<u8>>,
    first_line: u64,
    line_count: usize,
}

impl<I: Iterator<Item = NumberedLine>> Read for RowSource<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.row.fill_buf()?.is_empty() {
            self.add_line()?;
        }
        self.row.read(buffer)
    }
}

impl<I: Iterator<Item = NumberedLine>> RowSource<I> {
    fn add_line(&mut self) -> io::Result<()> {
        // The reader asks for a row's next line only inside quotes.
        let is_inside_quotes = self.line_count > 0;
        let is_wanted =
            |(_, line): &NumberedLine| is_inside_quotes || !line.as_ref().is_ok_and(Vec::is_empty);
        match self.lines.find(is_wanted) {
            Some((number, line)) if self.line_count <= MOST_LINES_PER_ROW => {
                if !is_inside_quotes {
                    self.first_line = number;
                }
                self.line_count += 1;
                self.row.get_mut().extend(line?);
                self.row.get_mut().push(b'\n');
                Ok(())
            }
            None if !is_inside_quotes => Ok(()),
            _ => Err(io::Error::other(OPEN_QUOTE)),
        }
    }
}

fn next_row(
    reader: &mut csv::Reader<RowSource<impl Iterator<Item = NumberedLine>>>,
    separator: u8,
) -> anyhow::Result<Option<Row>> {
    let mut cells = ByteRecord::new();
    let has_row = reader.read_byte_record(&mut cells);
    let source = reader.get_mut();
    let number = source.first_line;
    if !has_row.with_context(|| format!("line {number}"))? {
        return Ok(None);
    }
    let mut written = std::mem::take(&mut source.row).into_inner();
    written.pop();
    // A stray quote would otherwise swallow the rows up to the next one.
    let is_one_line = std::mem::take(&mut source.line_count) == 1;
    ensure!(
        is_one_line || has_whole_quoted_cells(&written, separator),
        "line {number}: {OPEN_QUOTE}"
    );
    Ok(Some(Row {
        number,
        cells,
        is_ended: source.lines.peek().is_some() || written.ends_with(b"\""),
    }))
}

/// Whether every quote that closes is at the end of its cell.
fn has_whole_quoted_cells(row: &[u8], separator: u8) -> bool {
    // Every other part lies outside quotes. An empty one is between the two halves of an escaped quote.
    let mut after_closing_quotes = row.split(|&byte| byte == b'"').step_by(2).skip(1);
    after_closing_quotes.all(|part| part.first().is_none_or(|&byte| byte == separator))
}

fn csv_reader<R: Read>(source: R, separator: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true);
    builder.delimiter(separator).from_reader(source)
}

/// Splits one line into cells. Used up to and including the heading, while the separator is not yet known.
fn split(line: &[u8], separator: u8) -> ByteRecord {
    let mut rows = csv_reader(line, separator).into_byte_records();
    rows.next().and_then(Result::ok).unwrap_or_default()
}

fn columns(heading: &ByteRecord, names: &Columns) -> Result<Vec<Place>, String> {
    let mut columns = Vec::new();
    for name in heading {
        let place = match text::trim(require_text(name)?) {
            "" => Place::Unnamed,
            name => names.named(name)?.map_or(Place::Ignored, Place::Of),
        };
        if let Place::Of(column) = place
            && columns.contains(&place)
        {
            return Err(format!("the column {column} is there twice"));
        }
        columns.push(place);
    }
    if !columns.contains(&Place::Of(Column::CustomerId)) {
        return Err("expected a heading with the column customer_id".into());
    }
    Ok(columns)
}

fn by_column(columns: &[Place], row: &ByteRecord) -> Result<Cells, String> {
    let mut cells = Cells::new();
    for (index, cell) in row.iter().enumerate() {
        let place = columns.get(index).copied().unwrap_or(Place::Unnamed);
        if place == Place::Ignored {
            continue;
        }
        let cell = spreadsheet::unguard(text::trim(require_text(cell)?));
        // Ctrl-Z ends a file that DOS's `copy` has joined.
        let Some(cell) = content(&cell).filter(|&cell| cell != "\x1a") else {
            continue;
        };
        let Place::Of(column) = place else {
            return Err(format!(
                "cell {} has no heading; put quotes around text that has the separator",
                index + 1
            ));
        };
        cells.insert(column, cell.to_owned());
    }
    Ok(cells)
}
