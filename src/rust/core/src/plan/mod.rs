//! The recipe for a problem: choosing it, running it and assembling its results.

mod assembly;
mod back_end;
mod description;
mod groups;
mod misfit;
mod prepared;
mod recipe;
mod run;
#[cfg(test)]
mod tests;

pub use description::Description;
pub use groups::{Block, Groups};
pub use prepared::{Evaluation, Point, Prepared};
pub use recipe::{Candidate, Recipe, Subject};
pub use run::Plan;
