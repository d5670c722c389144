//! Chooses how a problem is answered, runs that, and assembles the results. No other code chooses.
//!
//! `shortcut` says what needs no method, `recipe` orders the methods, and `fallback` says when a later one runs. Two
//! questions can be put to the methods in several ways, which `complement` and `gradient` order.

mod assembly;
mod back_end;
pub mod complement;
mod description;
mod fallback;
pub mod gradient;
mod groups;
mod misfit;
mod prepared;
mod recipe;
mod run;
pub mod shortcut;
#[cfg(test)]
mod tests;

pub use description::Description;
pub use groups::{Block, Groups};
pub use prepared::{Evaluation, Point, Prepared};
pub use recipe::{Candidate, Recipe, Subject};
pub use run::Plan;
