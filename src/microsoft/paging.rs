//! Following `continuationToken` to the end, or saying that the end was not reached.

use serde_json::{Map, Value};
use url::Url;

use super::call::Call;
use super::fields::Item;
use super::reply::Reply;
use super::{Failure, Store};
use crate::verdict::Record;

const MOST_PAGES: usize = 40;

/// The records that a query returned. With a `failure` they are only those that came before it.
#[derive(Default)]
pub struct Answer {
    pub records: Vec<Record>,
    pub failure: Option<Failure>,
    /// The last reply's `MS-CV`.
    pub correlation: Option<String>,
}

pub(super) struct Page {
    pub items: Vec<Value>,
    pub continuation: Option<String>,
}

impl Page {
    pub fn parse(mut body: Map<String, Value>) -> Result<Self, &'static str> {
        let is_error = ["innererror", "error"]
            .iter()
            .any(|name| body.get(*name).is_some_and(|error| !error.is_null()));
        let items = match body.remove("items").unwrap_or_default() {
            Value::Array(items) => items,
            Value::Null if is_error => return Err("it is an error with a success status"),
            Value::Null => Vec::new(),
            _ => return Err("its items are not a list"),
        };
        let continuation = match body.remove("continuationToken").unwrap_or_default() {
            Value::String(token) => Some(token).filter(|token| !token.is_empty()),
            Value::Null => None,
            _ => return Err("its continuationToken is not a string"),
        };
        Ok(Self {
            items,
            continuation,
        })
    }
}

impl Store {
    pub(super) async fn all_pages(
        &self,
        call: Call<'_>,
        url: &Url,
        body: Value,
        read: fn(Item) -> Record,
    ) -> Answer {
        let mut body = self.in_sandbox(body);
        let mut answer = Answer::default();
        let mut followed = Vec::new();
        answer.failure = loop {
            let reply = match self.post(call, url, &body).await {
                Ok(reply) => reply,
                Err(failure) => break Some(failure),
            };
            match answer.take_page(&reply, read, &mut followed) {
                Ok(Some(token)) => {
                    if let Some(members) = body.as_object_mut() {
                        members.insert("continuationToken".into(), token.into());
                    }
                }
                Ok(None) => break None,
                Err(failure) => {
                    self.transport.report(call.api, &failure);
                    break Some(failure);
                }
            }
        };
        answer
    }
}

impl Answer {
    /// Adds a page's records, and gives the token of the next page.
    fn take_page(
        &mut self,
        reply: &Reply,
        read: fn(Item) -> Record,
        followed: &mut Vec<String>,
    ) -> Result<Option<String>, Failure> {
        self.correlation.clone_from(&reply.correlation);
        let page = Page::parse(reply.json()?).map_err(|cause| reply.invalid(cause))?;
        self.records.extend(page.items.iter().map(Item).map(read));
        let Some(token) = page.continuation else {
            return Ok(None);
        };
        if followed.contains(&token) {
            return Err(reply.invalid("its pages go round in a loop"));
        }
        followed.push(token.clone());
        if followed.len() >= MOST_PAGES {
            return Err(reply.invalid("it has over 40 pages"));
        }
        Ok(Some(token))
    }
}
