//! How a customer's state and keys become bytes. All of this is a stored format.

mod compression;
pub mod document;
pub mod earlier;
pub mod grounds;
pub mod keys;
pub mod vault;
