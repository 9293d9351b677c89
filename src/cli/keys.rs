//! Key files, as `check` and `doctor` take them.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;
use serde_json::Value;

use crate::text;

/// Room for two keys of the largest size, in UTF-16.
const LONGEST_FILE: u64 = 128 * 1024;

/// The keys in `paths`. A file holds one key, one key a line, or a `/v1/check` body; `-` is standard input.
pub fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<String>> {
    let mut keys = Vec::new();
    for path in paths {
        let found = read_text(path).and_then(|content| split(&content));
        keys.extend(found.with_context(|| format!("cannot read {}", path.display()))?);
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

fn split(content: &str) -> anyhow::Result<Vec<String>> {
    let content = text::trim(content);
    if content.starts_with(['{', '[']) {
        return keys_in_json(content);
    }
    let lines: Vec<_> = content
        .split(['\r', '\n'])
        .map(bare)
        .filter(|line| !line.is_empty())
        .collect();
    if !lines.is_empty() && lines.iter().all(|line| line.matches('.').count() == 2) {
        return Ok(lines.into_iter().map(str::to_owned).collect());
    }
    // Anything else goes whole to the local check, which says what is wrong with it.
    Ok(vec![content.to_owned()])
}

/// Strips the quotes and the comma that come with a line copied out of JSON.
fn bare(line: &str) -> &str {
    text::unquote(text::trim(line).trim_end_matches(','))
}

fn keys_in_json(content: &str) -> anyhow::Result<Vec<String>> {
    let json: Value = serde_json::from_str(content).context("it is not valid JSON")?;
    let list = json.get("keys").unwrap_or(&json);
    let keys = Vec::<Option<String>>::deserialize(list).ok();
    let keys = keys.context(r#"expected JSON of the form {"keys": ["KEY", "KEY"]}"#)?;
    Ok(keys.into_iter().map(Option::unwrap_or_default).collect())
}
