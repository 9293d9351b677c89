//! A call to the Store: a token, and as many attempts as are safe before the deadline.

use std::sync::Arc;

use futures_util::future::select;
use reqwest::{Client, RequestBuilder};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::entra::Entra;
use super::reply::Reply;
use super::transport::{Transport, pauses};
use super::{Api, Audience, Failure, Fault, Token};

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub api: Api,
    pub entra: &'a Arc<Entra>,
    pub audience: Audience,
    pub deadline: Instant,
    pub effect: Effect,
}

/// What a request changes at Microsoft.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    None,
    /// The request has the same effect however often it arrives.
    Idempotent,
    /// The request takes effect each time it arrives, so it is never sent again once it may have arrived.
    Cumulative,
}

impl Transport {
    /// Sends what `request` builds until it succeeds, fails for good, or the deadline passes.
    pub async fn call(
        &self,
        call: Call<'_>,
        request: impl Fn(&Client, &Token) -> RequestBuilder,
    ) -> Result<Reply, Failure> {
        let mut token = call.entra.token(call.audience, call.deadline).await?;
        let mut has_replaced_token = false;
        let mut pauses = pauses();
        // The failure of an attempt that may have been applied. A later, definite failure must not hide it.
        let mut uncertain = None;
        loop {
            let attempt = || self.attempt(call.api, request(self.http(), &token), call.deadline);
            // Analytics gets no parallel attempt: a report may take long, and Microsoft throttles that API hard.
            let result = if call.effect == Effect::None && call.api != Api::Analytics {
                self.repeat_if_silent(call.api, attempt).await
            } else {
                Box::pin(attempt()).await
            };
            let failure = match result {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            if call.effect != Effect::None && failure.fault.leaves_outcome_unknown() {
                uncertain = Some(failure.clone());
            }

            // The token expired in our own queue, or in transit. Such a refusal must never count against the key.
            if failure.fault == Fault::Unauthorized && call.entra.has_run_out(&token) {
                match call.entra.token(call.audience, call.deadline).await {
                    Ok(current) => token = current,
                    Err(no_token) => return Err(uncertain.unwrap_or(no_token)),
                }
                continue;
            }
            if failure.fault == Fault::Unauthorized && !has_replaced_token {
                has_replaced_token = true;
                let replacing = call.entra.replace(call.audience, &token);
                if let Ok(Some(replacement)) = timeout_at(call.deadline, replacing).await {
                    token = replacement;
                    continue;
                }
            }

            let is_safe_to_repeat = call.effect != Effect::Cumulative || uncertain.is_none();
            if failure.fault.is_outage()
                && is_safe_to_repeat
                && let Some(pause) = pauses.next()
                && Instant::now() + pause < call.deadline
            {
                sleep(pause).await;
                continue;
            }
            return Err(uncertain.unwrap_or(failure));
        }
    }

    /// Runs `attempt`, and starts a second in parallel if no reply comes for a while. The first is not cancelled, since
    /// the Store may only have become slow.
    pub async fn repeat_if_silent<F: Future<Output = Result<Reply, Failure>>>(
        &self,
        api: Api,
        attempt: impl Fn() -> F,
    ) -> Result<Reply, Failure> {
        let mut first = Box::pin(attempt());
        if let Ok(result) = timeout(self.capacity.longest_silence(), &mut first).await {
            return result;
        }
        // With no free permit, the delay may be in our own queue, and a second attempt would lengthen it.
        if !self.capacity.has_room() {
            return first.await;
        }
        let (result, other) = select(first, Box::pin(attempt())).await.factor_first();
        match result {
            Err(failure) if failure.fault.is_outage() || failure.fault == Fault::Overloaded => {
                other.await
            }
            answered => {
                self.count(api, Fault::Timeout.into());
                answered
            }
        }
    }
}
