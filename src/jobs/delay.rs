//! Holding events back until every replica's cache shows the change behind them.
//!
//! A receiver often reads the customer as soon as it hears of a change, and may reach any replica.

use std::collections::VecDeque;
use std::time::Instant;

use crate::customers::TRUSTED_FOR;

#[derive(Default)]
pub struct Delay {
    /// Event numbers that are being held, oldest first, each with when it was known to be committed.
    held: VecDeque<(i64, Instant)>,
    released: i64,
}

impl Delay {
    /// Takes the number of the `latest` event, and returns the number of the last event that may be sent.
    pub fn release(&mut self, latest: i64, now: Instant) -> i64 {
        if latest
            != self
                .held
                .back()
                .map_or(self.released, |&(number, _)| number)
        {
            self.held.push_back((latest, now));
        }
        let is_over = |(_, since): &mut (i64, Instant)| now.duration_since(*since) >= TRUSTED_FOR;
        while let Some((number, _)) = self.held.pop_front_if(is_over) {
            self.released = number;
        }
        self.released
    }
}
