//! Key files, as `check` and `doctor` take them.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;

use crate::text;

/// Room for two keys of the largest size, in UTF-16.
const LONGEST_FILE: u64 = 128 * 1024;

/// The keys in `paths`. A file holds one key, one key a line, or a `/v1/check` body; `-` is standard input.
pub fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<String>> {
    let mut keys = Vec::new();
    for path in paths {
        keys.extend(split(
            &read_text(path).with_context(|| format!("cannot read {}", path.display()))?,
        ));
    }
    Ok(keys)
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let source: Box<dyn Read> = if path == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(LONGEST_FILE + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(
        bytes.len() as u64 <= LONGEST_FILE,
        "it is over 128 KiB, and a key is about 2 kB"
    );
    Ok(text::decode(&bytes)?.into_owned())
}

fn split(content: &str) -> Vec<String> {
    #[derive(Deserialize)]
    struct Request {
        keys: Vec<Option<String>>,
    }

    if let Ok(Request { keys }) = serde_json::from_str(content) {
        return keys.into_iter().map(Option::unwrap_or_default).collect();
    }
    let lines: Vec<_> = content
        .split(['\r', '\n'])
        .map(text::trim)
        .filter(|line| !line.is_empty())
        .collect();
    let is_one_a_line = lines.len() > 1 && lines.iter().all(|line| line.matches('.').count() == 2);
    // Anything else goes whole to the local check, which says what is wrong with it.
    if is_one_a_line {
        lines.into_iter().map(str::to_owned).collect()
    } else {
        vec![content.to_owned()]
    }
}
