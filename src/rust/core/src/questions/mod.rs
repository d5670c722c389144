//! What a user can ask, in the user's own coordinates.

pub mod complement;
pub mod constraints;
pub mod densities;
pub mod direct;
pub mod excursion;
pub mod expectation;
pub mod gradient;
pub mod groups;
pub mod probability;
pub mod problem;
pub mod quantile;
pub mod student;
