//! The recipe for a problem: choosing it, running it and assembling its results.

mod assembly;
mod description;
mod misfit;
mod recipe;
mod run;
#[cfg(test)]
mod tests;

pub use description::Description;
pub use recipe::{Candidate, Recipe, Subject};
pub use run::Plan;
