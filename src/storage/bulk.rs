//! Statements on many rows at once. `columns` is a comma-separated list, and `cells` has the values, row after row.

use super::connection::{Arg, ROWS_PER_STATEMENT};
use super::driver::Row;
use super::{Connection, Result};

impl Connection {
    /// Runs `select`, which must end with `IN`, with `values` as the list. A long list takes several statements.
    pub(super) async fn fetch_in<'a, R: Row>(
        &mut self,
        select: &str,
        values: &[impl Copy + Into<Arg<'a>>],
    ) -> Result<Vec<R>> {
        let mut rows = Vec::new();
        for chunk in values.chunks(ROWS_PER_STATEMENT) {
            let args: Vec<_> = chunk.iter().map(|&value| value.into()).collect();
            let sql = format!("{select} {}", places(1, args.len()));
            rows.extend(self.fetch(&sql, &args).await?);
        }
        Ok(rows)
    }

    /// Runs `statement` with the rows available as the table `given`. Returns the one text column that the statement
    /// returns, if any.
    pub(super) async fn with_rows(
        &mut self,
        columns: &str,
        cells: &[Arg<'_>],
        statement: &str,
    ) -> Result<Vec<String>> {
        let width = columns.split(',').count();
        let mut returned = Vec::new();
        for chunk in cells.chunks(ROWS_PER_STATEMENT * width) {
            if self.context.is_postgres {
                // With an array for each column, one prepared statement serves any number of rows.
                let rows = places(1, width);
                let sql =
                    format!("WITH given ({columns}) AS (SELECT * FROM unnest{rows}) {statement}");
                let columns = by_column(chunk, width);
                let arrays: Vec<_> = columns.iter().map(|column| Arg::Array(column)).collect();
                returned.extend(self.texts(&sql, &arrays).await?);
            } else {
                let rows = places(chunk.len() / width, width);
                let sql = format!("WITH given ({columns}) AS (VALUES {rows}) {statement}");
                returned.extend(self.texts(&sql, chunk).await?);
            }
        }
        Ok(returned)
    }

    /// Inserts the rows. `ending` is appended to the statement, and may be an `ON CONFLICT` clause.
    pub(super) async fn insert_rows(
        &mut self,
        table: &str,
        columns: &str,
        cells: &[Arg<'_>],
        ending: &str,
    ) -> Result<()> {
        // Without a WHERE, SQLite would parse the ON of ON CONFLICT as part of a join.
        let insert =
            format!("INSERT INTO {table} ({columns}) SELECT * FROM given WHERE true {ending}");
        self.with_rows(columns, cells, &insert).await.map(drop)
    }

    pub(super) async fn delete_rows(
        &mut self,
        table: &str,
        columns: &str,
        cells: &[Arg<'_>],
    ) -> Result<()> {
        let delete = format!("DELETE FROM {table} WHERE ({columns}) IN (SELECT * FROM given)");
        self.with_rows(columns, cells, &delete).await.map(drop)
    }
}

fn by_column<'a>(cells: &[Arg<'a>], width: usize) -> Vec<Vec<Arg<'a>>> {
    let column = |index| cells.iter().skip(index).step_by(width).copied().collect();
    (0..width).map(column).collect()
}

/// Placeholders for `count` rows of `width` parameters: `($1, $2), ($3, $4), ...`.
pub(super) fn places(count: usize, width: usize) -> String {
    let row = |index: usize| {
        let places: Vec<_> = (1..=width)
            .map(|column| format!("${}", index * width + column))
            .collect();
        format!("({})", places.join(", "))
    };
    (0..count).map(row).collect::<Vec<_>>().join(", ")
}
