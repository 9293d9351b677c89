//! Binding a statement's parameters, and decoding times from rows. No caller's text ever goes into the SQL itself.

use sqlx::error::BoxDynError;
use sqlx::postgres::PgArguments;
use sqlx::sqlite::SqliteArguments;
use sqlx::{Arguments, Database, Decode, Type};

use crate::domain::time::Time;

#[derive(Clone, Copy)]
pub(super) enum Arg<'a> {
    Integer(Option<i64>),
    Text(Option<&'a str>),
    Bytes(Option<&'a [u8]>),
    /// An array of values of one of the kinds above. Only PostgreSQL accepts arrays.
    Array(&'a [Arg<'a>]),
}

macro_rules! into_arg {
    ($($from:ty: $value:ident => $arg:expr;)+) => {$(
        impl<'a> From<$from> for Arg<'a> {
            fn from($value: $from) -> Self {
                $arg
            }
        }
    )+};
}

into_arg! {
    i64: number => Self::Integer(Some(number));
    Option<i64>: number => Self::Integer(number);
    Time: time => Self::Integer(Some(time.millis()));
    Option<Time>: time => Self::Integer(time.map(Time::millis));
    &'a str: text => Self::Text(Some(text));
    &'a String: text => Self::Text(Some(text));
    Option<&'a str>: text => Self::Text(text);
    &'a [u8]: bytes => Self::Bytes(Some(bytes));
    Option<&'a [u8]>: bytes => Self::Bytes(bytes);
}

impl<D: Database> Type<D> for Time
where
    i64: Type<D>,
{
    fn type_info() -> D::TypeInfo {
        i64::type_info()
    }
}

impl<'r, D: Database> Decode<'r, D> for Time
where
    i64: Decode<'r, D>,
{
    fn decode(value: D::ValueRef<'r>) -> Result<Self, BoxDynError> {
        i64::decode(value).map(Self::from_millis)
    }
}

macro_rules! args {
    ($($value:expr),*) => { &[$($crate::storage::arguments::Arg::from($value)),*] };
}
pub(super) use args;

pub(super) fn for_postgres(args: &[Arg]) -> sqlx::Result<PgArguments> {
    let mut bound = PgArguments::default();
    for arg in args {
        let added = match *arg {
            Arg::Integer(number) => bound.add(number),
            Arg::Text(text) => bound.add(text),
            Arg::Bytes(bytes) => bound.add(bytes),
            Arg::Array(values) => add_array(&mut bound, values),
        };
        added.map_err(sqlx::Error::Encode)?;
    }
    Ok(bound)
}

pub(super) fn for_sqlite(args: &[Arg]) -> sqlx::Result<SqliteArguments> {
    let mut bound = SqliteArguments::default();
    for arg in args {
        let added = match *arg {
            Arg::Integer(number) => bound.add(number),
            Arg::Text(text) => bound.add(text),
            Arg::Bytes(bytes) => bound.add(bytes),
            Arg::Array(_) => Err("SQLite has no arrays".into()),
        };
        added.map_err(sqlx::Error::Encode)?;
    }
    Ok(bound)
}

fn add_array(bound: &mut PgArguments, values: &[Arg]) -> Result<(), BoxDynError> {
    let mut integers = Vec::new();
    let mut texts = Vec::new();
    let mut blobs = Vec::new();
    for value in values {
        match *value {
            Arg::Integer(number) => integers.push(number),
            Arg::Text(text) => texts.push(text),
            Arg::Bytes(bytes) => blobs.push(bytes),
            Arg::Array(_) => return Err("an array holds an array".into()),
        }
    }
    match values.len() {
        all if all == integers.len() => bound.add(integers),
        all if all == texts.len() => bound.add(texts),
        all if all == blobs.len() => bound.add(blobs),
        _ => Err("an array holds values of different kinds".into()),
    }
}
