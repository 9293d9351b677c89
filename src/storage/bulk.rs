//! Inserting many rows with one statement.

use super::connection::{Arg, ROWS_PER_STATEMENT};
use super::{Connection, Result};

impl Connection {
    /// `cells` are those of each row in turn. `ending` may say what to do on a conflict, and may return one text of
    /// each row, which is the result.
    pub(super) async fn insert_rows(
        &mut self,
        table: &str,
        columns: &[&str],
        cells: &[Arg<'_>],
        ending: &str,
    ) -> Result<Vec<String>> {
        let width = columns.len().max(1);
        let insert = format!("INSERT INTO {table} ({})", columns.join(", "));
        let mut returned = Vec::new();
        for chunk in cells.chunks(ROWS_PER_STATEMENT * width) {
            if self.context.is_postgres {
                // With an array for each column, one prepared statement serves any number of rows.
                let sql = format!("{insert} SELECT * FROM unnest{} {ending}", places(1, width));
                let columns = by_column(chunk, width);
                let arrays: Vec<_> = columns.iter().map(|column| Arg::Array(column)).collect();
                returned.extend(self.texts(&sql, &arrays).await?);
            } else {
                let rows = places(chunk.len() / width, width);
                let sql = format!("{insert} VALUES {rows} {ending}");
                returned.extend(self.texts(&sql, chunk).await?);
            }
        }
        Ok(returned)
    }
}

fn by_column<'a>(cells: &[Arg<'a>], width: usize) -> Vec<Vec<Arg<'a>>> {
    let column = |index| cells.iter().skip(index).step_by(width).copied().collect();
    (0..width).map(column).collect()
}

/// `($1, $2), ($3, $4), ...`: places for `count` rows of `width` parameters.
fn places(count: usize, width: usize) -> String {
    let row = |index: usize| {
        let places: Vec<_> = (1..=width)
            .map(|column| format!("${}", index * width + column))
            .collect();
        format!("({})", places.join(", "))
    };
    (0..count).map(row).collect::<Vec<_>>().join(", ")
}
