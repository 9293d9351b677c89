//! A line's cells, checked as far as they can be without the Store or the database.

use super::columns::Column;
use super::dates::parse_until;
use super::line::Cells;
use crate::checker::Checker;
use crate::customers::{Actor, CustomerId, Label};
use crate::domain::customer::GrantName;
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;

/// The service that an imported grant is recorded under.
const SERVICE: &str = "import";

pub struct Row {
    pub id: CustomerId,
    pub label: Option<Label>,
    pub keys: Vec<StoreKey>,
    /// The kinds of key that the row has a cell for, usable or not.
    pub key_kinds: Vec<KeyKind>,
    /// Why each unusable part of the row was refused. The row's other parts are still stored.
    pub failures: Vec<String>,
    pub grant: Option<NewGrant>,
}

pub struct NewGrant {
    pub entitlement: String,
    pub until: Option<Time>,
    pub actor: Actor,
    pub name: Option<GrantName>,
    /// `period_end`, `will_renew` and `version` are only for a named grant.
    pub period_end: Option<Time>,
    pub will_renew: bool,
    pub version: Option<i64>,
}

pub fn column_of(kind: KeyKind) -> Column {
    match kind {
        KeyKind::Purchase => Column::PurchaseKey,
        KeyKind::Collections => Column::CollectionsKey,
    }
}

pub fn cause(problem: Problem) -> String {
    problem.detail.into_owned()
}

impl Row {
    pub fn parse(cells: &Cells, checker: &Checker, rules: &Rulebook) -> Result<Self, String> {
        let cell = |column| cells.get(&column).map_or("", String::as_str);
        let mut row = Self {
            id: parse_id(cell(Column::CustomerId))?,
            label: None,
            keys: Vec::new(),
            key_kinds: Vec::new(),
            failures: Vec::new(),
            grant: None,
        };
        match Label::parse(cell(Column::Label)) {
            Ok(label) => row.label = Some(label),
            Err(problem) => row.failures.push(cause(problem)),
        }
        match parse_grant(cells, rules) {
            Ok(grant) => row.grant = grant,
            Err(cause) => row.failures.push(cause),
        }
        for kind in KeyKind::ALL {
            let column = column_of(kind);
            let Some(written) = cells.get(&column) else {
                continue;
            };
            row.key_kinds.push(kind);
            // A key says what kind it is, so columns that were swapped do no harm.
            match checker.parse(written) {
                Ok(key) if row.keys.iter().all(|other| other.kind != key.kind) => {
                    row.keys.push(key)
                }
                Ok(key) => row
                    .failures
                    .push(format!("{column}: both keys are {} keys", key.kind)),
                Err(problem) => row.failures.push(format!("{column}: {problem}")),
            }
        }
        if cells.len() == 1 {
            return Err("it has no key, grant or label".into());
        }
        Ok(row)
    }

    pub fn label_text(&self) -> Option<&str> {
        self.label.as_ref()?.text()
    }

    /// The line's customer id for the report, if it is valid. A line whose cells have shifted may have a key in that
    /// column, but a key is never a valid id.
    pub fn id_in(cells: &Cells) -> Option<CustomerId> {
        cells.get(&Column::CustomerId)?.parse().ok()
    }
}

fn parse_id(written: &str) -> Result<CustomerId, String> {
    let is_rounded =
        written.to_uppercase().contains("E+") && written.replace(',', ".").parse::<f64>().is_ok();
    if is_rounded {
        return Err("customer_id: a spreadsheet has rounded it to a number; format the column as text, and export again".into());
    }
    if written.is_empty() {
        return Err(
            "customer_id: it is empty, or a word for an empty cell such as NULL or None".into(),
        );
    }
    if ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#NULL!"].contains(&written) {
        return Err(format!(
            "customer_id: {written} is a spreadsheet's error, and no id"
        ));
    }
    written
        .parse()
        .map_err(|_| "customer_id: expected 1 to 256 bytes without control characters".into())
}

fn parse_grant(cells: &Cells, rules: &Rulebook) -> Result<Option<NewGrant>, String> {
    let until = cells.get(&Column::Until);
    let reason = cells.get(&Column::Reason);
    let name = cells.get(&Column::GrantName);
    let [period_end, will_renew, version] =
        [Column::PeriodEnd, Column::WillRenew, Column::Version].map(|it| cells.get(&it));
    if name.is_none() && period_end.or(will_renew).or(version).is_some() {
        return Err(
            "grant_name: expected one, since the line has a period_end, will_renew or version"
                .into(),
        );
    }
    let Some(entitlement) = cells.get(&Column::Entitlement) else {
        return match until.or(reason).or(name) {
            Some(_) => Err(
                "entitlement: expected its name, since the line has an until, a reason or a grant_name".into(),
            ),
            None => Ok(None),
        };
    };
    // Entitlement names are always lower case, so ignoring the case cannot pick the wrong one.
    let entitlement = entitlement.to_ascii_lowercase();
    rules
        .select(Some(&entitlement))
        .map_err(|problem| format!("entitlement: {}", problem.detail))?;
    let actor = Actor::new(SERVICE, reason.map(String::as_str)).map_err(cause)?;
    actor.required_reason().map_err(cause)?;
    let will_renew = match will_renew.map(|it| it.to_ascii_lowercase()).as_deref() {
        Some("true" | "t" | "yes" | "1") => true,
        Some("false" | "f" | "no" | "0") | None => false,
        Some(_) => return Err("will_renew: expected true or false".into()),
    };
    let period_end = period_end.map(|written| parse_until(written)).transpose();
    // Pandas writes a column of whole numbers with gaps as 7.0.
    let version = version
        .map(|written| written.trim_end_matches(".0").parse())
        .transpose();
    let name = name.map(|written| written.parse()).transpose();
    Ok(Some(NewGrant {
        entitlement,
        until: until.map(|written| parse_until(written)).transpose()?,
        actor,
        name: name.map_err(|problem| format!("grant_{}", cause(problem)))?,
        period_end: period_end
            .map_err(|cause| cause.replacen("until", "period_end", 1))?
            .and_then(Time::finite),
        will_renew,
        version: version.map_err(|_| "version: expected a whole number")?,
    }))
}
