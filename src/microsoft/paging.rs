//! Following `continuationToken` to the end, or saying that the end was not reached.

use serde_json::Value;
use url::Url;

use super::call::Call;
use super::fields::Item;
use super::reply::Reply;
use super::{Failure, Store};
use crate::domain::verdict::Record;

const MOST_PAGES: usize = 40;
const IS_ERROR: &str = "it is an error with a success status";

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

pub(super) struct Page<'a> {
    pub items: &'a [Value],
    /// The next page's token, which is sent back in whatever form it came. An error if items may be missing.
    pub next: Result<Option<&'a Value>, &'static str>,
}

impl<'a> Page<'a> {
    /// Parses a page. No reply for a user who owns nothing has ever been published, so every form of an empty reply is
    /// accepted.
    pub fn parse(body: &'a Value) -> Result<Self, &'static str> {
        let envelope = Item(body);
        let continuation = envelope.get("continuationToken");
        let continuation = continuation.filter(|token| !Item(token).is_bare());
        let has_only_a_token = || {
            let members = body.as_object().into_iter().flatten();
            let said = members.filter(|(_, value)| !Item(value).is_bare());
            continuation.is_some() && said.count() == 1
        };
        let items = match envelope.get("items").unwrap_or(body) {
            Value::Array(items) => items.as_slice(),
            _ if envelope.is_like_an_error() => return Err(IS_ERROR),
            // Without a list, only a blank body counts as empty. Any other content may be an error.
            Value::Null | Value::Object(_) if envelope.is_bare() || has_only_a_token() => &[],
            _ => return Err("it has no list of items"),
        };
        Ok(Self {
            items,
            next: if envelope.is_error() {
                Err(IS_ERROR)
            } else {
                Ok(continuation)
            },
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
            match answer.take_page(&reply, read, &mut followed) {
                Ok(Some(token)) => {
                    if let Some(members) = body.as_object_mut() {
                        members.insert("continuationToken".into(), token);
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
        reply: &Reply,
        read: fn(Item) -> T,
        followed: &mut Vec<Value>,
    ) -> Result<Option<Value>, Failure> {
        self.correlation.clone_from(&reply.correlation);
        let body = reply.value()?;
        let page = Page::parse(&body).map_err(|cause| reply.invalid(cause))?;
        self.records.extend(page.items.iter().map(Item).map(read));
        let Some(token) = page.next.map_err(|cause| reply.invalid(cause))? else {
            return Ok(None);
        };
        if followed.contains(token) {
            return Err(reply.invalid("its pages go round in a loop"));
        }
        followed.push(token.clone());
        if followed.len() >= MOST_PAGES {
            return Err(reply.invalid("it has over 40 pages"));
        }
        Ok(Some(token.clone()))
    }
}
