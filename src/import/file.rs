//! Opening a file in any Unicode encoding, and reading it as JSON or CSV, a row at a time.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::columns::Columns;
use super::line::{LONGEST_LINE, Lines};
use super::{csv_file, json_file};

pub fn open(file: impl Read + 'static, names: Columns) -> anyhow::Result<Lines> {
    let mut reader = decoded(file);
    // Read up to the first non-blank character, which shows the format. These bytes are put back afterwards.
    let mut start = Vec::new();
    for byte in reader.by_ref().take(LONGEST_LINE as u64).bytes() {
        start.push(byte?);
        if !start.trim_ascii().is_empty() {
            break;
        }
    }
    let first = start.trim_ascii().first().copied();
    let rest = reader.fill_buf()?;
    ensure!(
        !(start == b"P" && rest.starts_with(b"K\x03\x04")),
        "it is a workbook; in Excel, save it as \"CSV UTF-8\""
    );
    // A title above a CSV heading can start with a bracket too, so check what follows it.
    let has_objects = matches!(rest.trim_ascii_start().first(), None | Some(b'{' | b']'));
    let reader = Box::new(io::Cursor::new(start).chain(reader));
    if first == Some(b'[') && has_objects {
        return Ok(json_file::read_list(reader, names));
    }
    let lines = (1..).zip(TextLines {
        reader,
        last_ended_in_return: false,
        is_at_end: false,
    });
    match first {
        None => bail!("it is empty"),
        Some(b'{') => Ok(json_file::read_lines(lines, names)),
        Some(_) => csv_file::read(lines, &names),
    }
}

/// UTF-16 with its byte-order mark becomes UTF-8. Anything else passes as it is, and is checked line by line.
fn decoded(file: impl Read) -> impl BufRead {
    let mut decoder = DecodeReaderBytesBuilder::new();
    BufReader::new(decoder.utf8_passthru(true).strip_bom(true).build(file))
}

/// Splits a file into lines at LF, CRLF or CR. The last item is the text after the last line end, usually empty.
struct TextLines {
    reader: Box<dyn BufRead>,
    last_ended_in_return: bool,
    is_at_end: bool,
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
        let was_at_end = std::mem::replace(&mut self.is_at_end, true);
        Ok((!was_at_end).then_some(line))
    }
}

impl Iterator for TextLines {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}
