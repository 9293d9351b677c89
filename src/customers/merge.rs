//! Merging one customer into another, in one transaction with both locked.

use super::{Actor, CustomerId, Customers, Repository, keys};
use crate::domain::customer::{Change, Customer, Merge, Moves, unknown_customer};
use crate::domain::problem::{Code, Problem};
use crate::storage::{self, Error, MOST_ROWS_MOVED, retrying};

impl Customers {
    /// Merges `from` into `id`, who is the same person. Returns the customer, who may not be stored if there was
    /// nothing to move.
    pub async fn merge(
        &self,
        id: &CustomerId,
        from: &CustomerId,
        actor: &Actor,
    ) -> Result<Customer, Problem> {
        self.save_failed_link_of(from).await;
        let merging = || self.repository.try_merge(id, from, moves_from(from), actor);
        // Boxed, since it holds several customers.
        Ok(Box::pin(retrying(merging)).await?)
    }

    /// The change that merging `from` into `customer` would make, for a preview. `None` if there is nothing to merge.
    pub async fn merge_into(
        &self,
        customer: &Customer,
        from: &CustomerId,
    ) -> Result<Option<Change>, Problem> {
        let source = self.repository.find_to_change(from).await?;
        if !is_still_to_do(&customer.id, from, customer, &source, moves_from(from))? {
            return Ok(None);
        }
        Ok(Some(self.repository.merge_of(source, moves_from(from))?))
    }
}

fn moves_from(from: &CustomerId) -> Moves {
    match from.is_guest() {
        true => Moves::OnlyGrants,
        false => Moves::Everything,
    }
}

impl Repository {
    pub(super) async fn try_merge(
        &self,
        id: &CustomerId,
        from: &CustomerId,
        moves: Moves,
        actor: &Actor,
    ) -> storage::Result<Customer> {
        let (target, source) = (
            self.find_to_change(id).await?,
            self.find_to_change(from).await?,
        );
        if !is_still_to_do(id, from, &target, &source, moves)? {
            return Ok(target);
        }

        let mut transaction = self.begin().await?;
        let connection = &mut transaction.connection;
        // Lock in the order of their ids, so that two merges cannot deadlock.
        let first = connection
            .lock_or_add_customer((&target.id).min(&source.id))
            .await?;
        let second = connection
            .lock_or_add_customer((&target.id).max(&source.id))
            .await?;
        let (into, leaving) = if target.id < source.id {
            (first, second)
        } else {
            (second, first)
        };
        let locked_source = self.find_on(connection, leaving.id()).await??;
        let locked_target = self.find_on(connection, into.id()).await??;
        if !is_unchanged(&source, &locked_source) || !is_unchanged(&target, &locked_target) {
            return Err(Error::Contended);
        }

        if moves == Moves::Everything {
            if connection.has_too_much_to_move(&leaving).await? {
                return Err(Code::Conflict
                    .because(format!(
                        "Nothing was merged, since from has over {MOST_ROWS_MOVED} actions or events. Merge the other way round."
                    ))
                    .into());
            }
            connection.move_history(&leaving, &into).await?;
        }
        let change = self.merge_of(locked_source, moves)?;
        let merged = self
            .change_within(&mut transaction, &into, &change, Some(actor))
            .await?;
        if moves == Moves::Everything {
            transaction
                .connection
                .move_kept_keys(&leaving, &into)
                .await?;
        }
        transaction.commit().await?;
        merged.ok_or(Error::Contended)
    }

    fn merge_of(&self, from: Customer, moves: Moves) -> Result<Change, Problem> {
        let digests: Vec<_> = from.state.keys().map(|key| key.digest).collect();
        let keys = match moves {
            Moves::Everything => keys::open(self.vault(), &from, &digests)?,
            Moves::OnlyGrants => Vec::new(),
        };
        Ok(Change::Merge(Box::new(Merge { from, keys, moves })))
    }
}

/// Whether the merge has anything left to do. Fails if it is not allowed. `target` and `source` are the customers whom
/// `id` and `from` stand for.
fn is_still_to_do(
    id: &CustomerId,
    from: &CustomerId,
    target: &Customer,
    source: &Customer,
    moves: Moves,
) -> Result<bool, Problem> {
    if id == from {
        return Err(
            Code::InvalidRequest.because("from: expected another id than the customer's own.")
        );
    }
    if source.id == target.id {
        return Ok(false);
    }
    if !from.is_guest() {
        id.require_no_guest()?;
    }
    // On a shared PC, two people can sign in from one anonymous id. That must not merge the two people.
    if source.id != *from && !from.is_guest() {
        return Err(Code::Conflict.because(
            "Nothing was merged, since from has been merged into another customer. To merge that one too, name their present id.",
        ));
    }
    let has_a_failed_link = source
        .failed_link
        .as_ref()
        .is_some_and(|link| link.casts_doubt());
    if !source.is_stored() && !has_a_failed_link {
        return Err(Code::UnknownCustomer
            .because("from: nothing is held under this id, so there is nothing to merge."));
    }
    if id.is_guest() && !target.is_stored() {
        return Err(unknown_customer());
    }
    let mut grants = source.state.grants.iter();
    Ok(moves == Moves::Everything || grants.any(|grant| grant.period.is_some()))
}

/// Whether what [`is_still_to_do`] found of a customer still holds, now that they are `locked`.
fn is_unchanged(before: &Customer, locked: &Customer) -> bool {
    let has_same_row = !before.is_stored() || before.revision == locked.revision;
    has_same_row && before.id == locked.id && before.erased_at == locked.erased_at
}
