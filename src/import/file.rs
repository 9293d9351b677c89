//! Opening a file in any Unicode encoding, and reading it as JSON Lines or CSV, a line at a time.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde_json::{Map, Value};

use super::csv_file;
use super::line::{Cells, Column, Line, Lines, require_text};
use crate::text;

/// Two keys of the largest size take half of it.
const LONGEST_LINE: usize = 64 * 1024;

pub fn open(file: impl Read + 'static) -> anyhow::Result<Lines> {
    let mut text = TextLines {
        reader: decoded(file)?,
        last_ended_in_return: false,
    };
    let mut number = 0;
    let first = loop {
        number += 1;
        match text.next().transpose()? {
            None => bail!("it is empty"),
            Some(line) if line.trim_ascii().is_empty() => {}
            Some(line) => break line,
        }
    };
    let start = first.trim_ascii_start().first().copied();
    ensure!(
        !first.starts_with(b"PK\x03\x04"),
        "it is a workbook; in Excel, save it as \"CSV UTF-8\""
    );
    ensure!(
        start != Some(b'['),
        "it is one JSON list; write one object a line, as with: ForEach-Object {{ ConvertTo-Json $_ -Compress }}"
    );
    let lines = (number..).zip(std::iter::once(Ok(first)).chain(text));
    if start == Some(b'{') {
        Ok(Box::new(lines.filter_map(|(number, line)| {
            json_line(number, line).transpose()
        })))
    } else {
        csv_file::read(lines)
    }
}

/// UTF-16 becomes UTF-8. Anything else passes as it is, and is checked line by line.
fn decoded(file: impl Read + 'static) -> io::Result<Box<dyn BufRead>> {
    let mut file = BufReader::new(file);
    // The first character is ASCII, so a zero beside it means UTF-16 without its mark.
    let encoding = match file.fill_buf()? {
        [1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder
        .encoding(encoding)
        .utf8_passthru(true)
        .strip_bom(true);
    Ok(Box::new(BufReader::new(decoder.build(file))))
}

/// Lines without their ends, which may be those of any system.
struct TextLines {
    reader: Box<dyn BufRead>,
    last_ended_in_return: bool,
}

impl TextLines {
    fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        if self.last_ended_in_return && self.reader.fill_buf()?.starts_with(b"\n") {
            self.reader.consume(1);
        }
        let mut line = Vec::new();
        for byte in self.reader.by_ref().bytes() {
            let byte = byte?;
            if byte == b'\n' || byte == b'\r' {
                self.last_ended_in_return = byte == b'\r';
                return Ok(Some(line));
            }
            line.push(byte);
            if line.len() > LONGEST_LINE {
                return Err(io::Error::other("a line is over 64 KiB"));
            }
        }
        Ok((!line.is_empty()).then_some(line))
    }
}

impl Iterator for TextLines {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}

/// `None` for an empty line.
fn json_line(number: u64, line: io::Result<Vec<u8>>) -> anyhow::Result<Option<Line>> {
    let line = line.with_context(|| format!("line {number}"))?;
    // Ctrl-Z ends a file that DOS's `copy` has joined.
    let is_empty = matches!(line.trim_ascii(), b"" | b"\x1a");
    Ok((!is_empty).then(|| Line {
        number,
        cells: json_cells(&line),
    }))
}

fn json_cells(line: &[u8]) -> Result<Cells, String> {
    let object: Map<String, Value> = serde_json::from_str(text::trim(require_text(line)?))
        .map_err(|_| "it is not one whole JSON object")?;
    let mut cells = Cells::new();
    for (name, value) in object {
        let column = Column::named(&name)?;
        let cell = match value {
            Value::Null => continue,
            Value::String(cell) => text::trim(&cell).to_owned(),
            Value::Number(whole) if !whole.is_f64() => whole.to_string(),
            _ => return Err(format!("{column}: expected a string")),
        };
        if !cell.is_empty() {
            cells.insert(column, cell);
        }
    }
    Ok(cells)
}
