//! The columns that an import knows, and how a file's own names are mapped to them.

use std::str::FromStr;

use strum::VariantArray;

use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Column {
    CustomerId,
    Label,
    PurchaseKey,
    CollectionsKey,
    Entitlement,
    Until,
    Reason,
    GrantName,
    PeriodEnd,
    WillRenew,
    Version,
}

impl Column {
    fn named(name: &str) -> Option<Self> {
        let is_it = |known: &&Self| is_same_name(&known.to_string(), name);
        Self::VARIANTS.iter().find(is_it).copied()
    }

    fn all() -> String {
        Vec::from_iter(Self::VARIANTS.iter().map(Self::to_string)).join(", ")
    }
}

/// Compares column names loosely, so that `Customer ID` and `customerId` both match `customer_id`.
fn is_same_name(one: &str, other: &str) -> bool {
    let letters = |name| text::trim(name).replace(['_', ' ', '-'], "").to_lowercase();
    letters(one) == letters(other)
}

/// One `--column` argument, such as `RowKey=customer_id`.
#[derive(Clone)]
pub struct Renaming {
    theirs: String,
    ours: Column,
}

impl FromStr for Renaming {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let expected = || format!("expected the file's name, =, and one of {}", Column::all());
        let (theirs, ours) = written.rsplit_once('=').ok_or_else(expected)?;
        Ok(Self {
            theirs: theirs.to_owned(),
            ours: Column::named(ours).ok_or_else(expected)?,
        })
    }
}

/// The user's `--column` and `--ignore-column` arguments.
#[derive(Clone, Default)]
pub struct Columns {
    pub renamed: Vec<Renaming>,
    pub ignored: Vec<String>,
}

impl Columns {
    /// The column that `name` stands for, or `None` if the user said to ignore it. An unknown name is an error, since
    /// skipping a typo such as `untill` would make grants last for ever.
    pub fn named(&self, name: &str) -> Result<Option<Column>, String> {
        let is_ignored = self.ignored.iter().any(|it| is_same_name(it, name));
        let renamed = self
            .renamed
            .iter()
            .find(|it| is_same_name(&it.theirs, name));
        match (is_ignored, renamed) {
            (true, Some(_)) => {
                return Err(format!("both --column and --ignore-column name {name}"));
            }
            (true, None) => return Ok(None),
            (false, _) => {}
        }
        let found = renamed.map(|it| it.ours).or(Column::named(name));
        found.map(Some).ok_or_else(|| {
            // Quote only the start of the name, since in a file without a heading it may be a key.
            let name = text::excerpt(name, 24);
            format!(
                "unknown column {name:?}; expected some of {}. To read it as one of those, add \
                 --column \"{name}=COLUMN\"; if it holds nothing of those, --ignore-column \"{name}\"",
                Column::all()
            )
        })
    }
}
