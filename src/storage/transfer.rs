//! Copying every table from SQLite to PostgreSQL, and comparing the two. The list of tables is read from the schema, so
//! a new table cannot be forgotten.

use anyhow::ensure;
use aws_lc_rs::digest::{SHA256, digest};
use sqlx::{ColumnIndex, Decode, FromRow, Type};

use super::connection::{Arg, args};
use super::{Connection, Result};

const ROWS_AT_ONCE: i64 = 200;

#[derive(Debug)]
enum Cell {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// A row of any table.
struct Cells(Vec<Cell>);

impl<'r, R: sqlx::Row> FromRow<'r, R> for Cells
where
    usize: ColumnIndex<R>,
    Option<i64>: Decode<'r, R::Database> + Type<R::Database>,
    String: Decode<'r, R::Database> + Type<R::Database>,
    Vec<u8>: Decode<'r, R::Database> + Type<R::Database>,
{
    fn from_row(row: &'r R) -> sqlx::Result<Self> {
        let cell = |index: usize| {
            let integer = row
                .try_get(index)
                .map(|value: Option<i64>| value.map_or(Cell::Null, Cell::Integer));
            integer
                .or_else(|_| row.try_get(index).map(Cell::Text))
                .or_else(|_| row.try_get(index).map(Cell::Bytes))
        };
        (0..row.len())
            .map(cell)
            .collect::<sqlx::Result<_>>()
            .map(Self)
    }
}

impl Cell {
    /// PostgreSQL wants even a NULL to have its column's type.
    fn as_arg(&self, column_type: &str) -> Arg<'_> {
        match (self, column_type) {
            (Self::Integer(number), _) => Arg::Integer(Some(*number)),
            (Self::Text(text), _) => Arg::Text(Some(text)),
            (Self::Bytes(bytes), _) => Arg::Bytes(Some(bytes)),
            (Self::Null, "BIGINT") => Arg::Integer(None),
            (Self::Null, "BYTEA") => Arg::Bytes(None),
            (Self::Null, _) => Arg::Text(None),
        }
    }
}

/// A checksum of a table's rows that does not depend on their order.
#[derive(Default, PartialEq)]
struct Checksum {
    rows: u64,
    sum: u128,
}

impl Checksum {
    fn add(&mut self, cells: &[Cell]) {
        let hash = digest(&SHA256, format!("{cells:?}").as_bytes());
        let start = hash.as_ref().first_chunk().copied().unwrap_or_default();
        self.sum = self.sum.wrapping_add(u128::from_be_bytes(start));
        self.rows += 1;
    }
}

struct Table {
    name: String,
    /// Each column's name and type.
    columns: Vec<(String, String)>,
}

impl Table {
    fn column_names(&self) -> Vec<&str> {
        self.columns.iter().map(|(name, _)| name.as_str()).collect()
    }
}

/// Copies and verifies every table, and returns each one's number of rows. `target` must be a transaction.
pub(super) async fn copy_all(
    source: &mut Connection,
    target: &mut Connection,
) -> anyhow::Result<Vec<(String, u64)>> {
    let tables = tables_of(source).await?;
    clear_unused(target, &tables).await?;
    let mut counts = Vec::new();
    for table in tables {
        let sent = copy_table(source, target, &table).await?;
        let arrived = read_back(target, &table).await?;
        ensure!(
            sent == arrived,
            "the table {} differs after copying, so nothing was kept",
            table.name
        );
        counts.push((table.name, sent.rows));
    }
    Ok(counts)
}

/// The tables in the order in which they were created, so that a row is copied after the rows that it refers to.
async fn tables_of(source: &mut Connection) -> Result<Vec<Table>> {
    let sql = "SELECT name FROM sqlite_schema
               WHERE type = 'table' AND name <> '_sqlx_migrations' AND name NOT LIKE 'sqlite%' ORDER BY rowid";
    let mut tables = Vec::new();
    for name in source.texts(sql, &[]).await? {
        let columns = source
            .fetch("SELECT name, type FROM pragma_table_info($1)", args![&name])
            .await?;
        tables.push(Table { name, columns });
    }
    Ok(tables)
}

/// Empties the target, or fails if it has customers or events. A replica that was started there and never used has left
/// only a signing key and a catalogue, which can be deleted.
async fn clear_unused(target: &mut Connection, tables: &[Table]) -> anyhow::Result<()> {
    let names: Vec<_> = tables.iter().map(|table| table.name.as_str()).collect();
    let names = names.join(", ");
    target.execute(&format!("LOCK TABLE {names}"), &[]).await?;
    let (customers, _) = target.count_customers("", 1).await?;
    let has_had_events = *target.event_numbers().await?.end() > 0;
    ensure!(
        customers == 0 && !has_had_events,
        "PostgreSQL is not empty: it has customers or events. Nothing was changed"
    );
    target.execute(&format!("TRUNCATE {names}"), &[]).await?;
    Ok(())
}

async fn copy_table(
    source: &mut Connection,
    target: &mut Connection,
    table: &Table,
) -> Result<Checksum> {
    let names = table.column_names();
    let sql = format!(
        "SELECT {}, rowid FROM {} WHERE rowid > $1 ORDER BY rowid LIMIT $2",
        names.join(", "),
        table.name
    );
    let mut checksum = Checksum::default();
    let mut after = i64::MIN;
    loop {
        let mut rows: Vec<Cells> = source.fetch(&sql, args![after, ROWS_AT_ONCE]).await?;
        if rows.is_empty() {
            return Ok(checksum);
        }
        let mut values = Vec::new();
        for Cells(cells) in &mut rows {
            if let Some(Cell::Integer(rowid)) = cells.pop() {
                after = rowid;
            }
            checksum.add(cells);
            let typed = cells.iter().zip(&table.columns);
            values.extend(typed.map(|(cell, (_, column_type))| cell.as_arg(column_type)));
        }
        target
            .insert_rows(&table.name, &names.join(", "), &values, "")
            .await?;
    }
}

async fn read_back(target: &mut Connection, table: &Table) -> Result<Checksum> {
    let name = &table.name;
    let columns = table.column_names().join(", ");
    target
        .execute(
            &format!("DECLARE all_{name} CURSOR FOR SELECT {columns} FROM {name}"),
            &[],
        )
        .await?;
    let mut checksum = Checksum::default();
    loop {
        let rows: Vec<Cells> = target
            .fetch(&format!("FETCH {ROWS_AT_ONCE} FROM all_{name}"), &[])
            .await?;
        if rows.is_empty() {
            return Ok(checksum);
        }
        rows.iter().for_each(|Cells(cells)| checksum.add(cells));
    }
}
