//! Following `continuationToken` to the end, or saying that the end was not reached.

use serde_json::{Map, Value};
use url::Url;

use super::call::Call;
use super::fields::Item;
use super::reply::Reply;
use super::{Api, Failure, Store};
use crate::verdict::Record;

const MOST_PAGES: usize = 40;

/// The records that a query returned. With a `failure` they are only those that came before it.
pub struct Answer<T = Record> {
    pub records: Vec<T>,
    pub failure: Option<Failure>,
    /// The last reply's `MS-CV`.
    pub correlation: Option<String>,
}

impl<T> Default for Answer<T> {
    fn default() -> Self {
        Self {
            records: Vec::new(),
            failure: None,
            correlation: None,
        }
    }
}

pub(super) struct Page {
    pub items: Vec<Value>,
    pub continuation: Option<String>,
}

impl Page {
    pub fn parse(api: Api, mut body: Map<String, Value>) -> Result<Self, &'static str> {
        let continuation = match body.remove("continuationToken").unwrap_or_default() {
            Value::String(token) => Some(token).filter(|token| !token.is_empty()),
            Value::Null => None,
            _ => return Err("its continuationToken is not a string"),
        };
        // Only collections is documented to leave its items out. Whatever else stands there may be an error.
        let items = body.remove("items").unwrap_or_default();
        let is_bare = body.values().all(Value::is_null);
        let has_error = ["innererror", "error"]
            .iter()
            .any(|name| body.get(*name).is_some_and(|it| !it.is_null()));
        let items = match items {
            Value::Array(items) if !(items.is_empty() && has_error) => items,
            Value::Null if api == Api::Collections && is_bare => Vec::new(),
            _ if has_error => return Err("it is an error with a success status"),
            _ => return Err("it has no list of items"),
        };
        Ok(Self {
            items,
            continuation,
        })
    }
}

impl Store {
    pub(super) async fn all_pages<T>(
        &self,
        call: Call<'_>,
        url: &Url,
        body: Value,
        read: fn(Item) -> T,
    ) -> Answer<T> {
        let mut body = self.in_sandbox(body);
        let mut answer = Answer::default();
        let mut followed = Vec::new();
        answer.failure = loop {
            let reply = match self.post(call, url, &body).await {
                Ok(reply) => reply,
                Err(failure) => break Some(failure),
            };
            match answer.take_page(call.api, &reply, read, &mut followed) {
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

impl<T> Answer<T> {
    /// Adds a page's records, and gives the token of the next page.
    fn take_page(
        &mut self,
        api: Api,
        reply: &Reply,
        read: fn(Item) -> T,
        followed: &mut Vec<String>,
    ) -> Result<Option<String>, Failure> {
        self.correlation.clone_from(&reply.correlation);
        let page = Page::parse(api, reply.json()?).map_err(|cause| reply.invalid(cause))?;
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
