//! JSON Lines, and one JSON list of objects.

use std::io::{self, BufRead, Read};

use anyhow::{Context, bail};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::columns::{Column, Columns};
use super::line::{Cells, LONGEST_LINE, Line, Lines, content, require_text};
use crate::text;

type Object = Map<String, Value>;

pub fn read_lines(
    lines: impl Iterator<Item = (u64, io::Result<Vec<u8>>)> + 'static,
    names: Columns,
) -> Lines {
    // Ctrl-Z ends a file that DOS's `copy` has joined.
    let is_empty = |line: &Vec<u8>| matches!(line.trim_ascii(), b"" | b"\x1a");
    let lines = lines.filter(move |(_, line)| !line.as_ref().is_ok_and(is_empty));
    Box::new(lines.map(move |(number, line)| {
        let line = line.with_context(|| format!("line {number}"))?;
        let object = require_text(&line).and_then(|line| {
            serde_json::from_str(text::trim(line))
                .map_err(|_| "it is not one whole JSON object".into())
        });
        let cells = object.and_then(|object| cells_of(object, &names));
        Ok(Line { number, cells })
    }))
}

/// Reads a JSON list one object at a time, so that a long list takes no more memory than a short one.
pub fn read_list(reader: Box<dyn BufRead>, names: Columns) -> Lines {
    let mut list = List {
        reader,
        line: 1,
        is_closed: false,
    };
    let objects = std::iter::from_fn(move || list.next_object().transpose());
    Box::new(objects.map(move |object| {
        let (number, object) = object?;
        let cells = cells_of(object, &names);
        Ok(Line { number, cells })
    }))
}

struct List {
    reader: Box<dyn BufRead>,
    line: u64,
    is_closed: bool,
}

impl List {
    /// The list's next object, with the number of the line on which it starts.
    fn next_object(&mut self) -> anyhow::Result<Option<(u64, Object)>> {
        loop {
            let line = self.line;
            match self.reader.fill_buf()?.first() {
                Some(b'{') => break,
                Some(b']') => self.is_closed = true,
                Some(b'[') => self.is_closed = false,
                Some(b',' | b' ' | b'\t' | b'\r' | b'\n' | b'\x1a') => {}
                Some(_) => bail!("line {line}: expected an object in the list"),
                None if self.is_closed => return Ok(None),
                None => bail!("line {line}: the list is cut short, with no ] at its end"),
            }
            self.read_exact(&mut [0])?;
        }
        let line = self.line;
        let mut json = serde_json::Deserializer::from_reader(self.take(LONGEST_LINE as u64));
        let Ok(object) = Object::deserialize(&mut json) else {
            bail!(
                "line {line}: the object that starts here is not valid JSON in UTF-8, or is over 64 KiB"
            );
        };
        Ok(Some((line, object)))
    }
}

impl Read for List {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.read(buffer)?;
        self.line += buffer
            .iter()
            .take(length)
            .filter(|&&byte| byte == b'\n')
            .count() as u64;
        Ok(length)
    }
}

fn cells_of(object: Object, names: &Columns) -> Result<Cells, String> {
    let mut cells = Cells::new();
    for (name, value) in object {
        let Some(column) = names.named(&name)? else {
            continue;
        };
        let cell = match value {
            Value::Null => continue,
            Value::String(cell) => cell,
            Value::Number(whole) if !whole.is_f64() => whole.to_string(),
            Value::Bool(flag) if column == Column::WillRenew => flag.to_string(),
            _ => return Err(format!("{column}: expected a string")),
        };
        if let Some(cell) = content(require_text(cell.as_bytes())?)
            && cells.insert(column, cell.to_owned()).is_some()
        {
            return Err(format!("the column {column} is there twice"));
        }
    }
    Ok(cells)
}
