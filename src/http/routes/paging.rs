//! The parameters of a list that is read in pages.

use serde::Deserialize;
use utoipa::IntoParams;

use crate::domain::problem::{Code, Problem};
use crate::feed::Cursor;
use crate::http::lenient;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// Where to continue: the `next` of the previous reply. Without it, the list starts at the beginning.
    #[param(pattern = "^[0-9]*$")]
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    #[serde(default, deserialize_with = "lenient::whole")]
    limit: Option<i64>,
}

impl Paging {
    pub fn after(&self) -> Result<Option<Cursor>, Problem> {
        match self.after.as_deref() {
            None | Some("") => Ok(None),
            Some(after) => after.parse().map(Some),
        }
    }

    pub fn limit(&self) -> Result<u16, Problem> {
        page_size(self.limit)
    }
}

pub fn page_size(limit: Option<i64>) -> Result<u16, Problem> {
    match u16::try_from(limit.unwrap_or(100)) {
        Ok(limit @ 1..=1000) => Ok(limit),
        _ => Err(Code::InvalidRequest.because("limit: expected 1 to 1000.")),
    }
}
