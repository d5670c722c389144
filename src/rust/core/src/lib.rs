//! The multivariate normal distribution on a box. Nothing here knows of R.
//!
//! Data flows one way: a `Matrix` has a `Structure`, which with a box and a question gives a `Recipe`. A `Plan` runs it:
//! it conditions each independent part, hands it to a `Method`, and puts the `Estimate`s together.

pub mod condition;
pub mod ep;
pub mod estimate;
pub mod failure;
pub mod gaussian;
pub mod interval;
pub mod linalg;
pub mod methods;
pub mod model;
pub mod numeric;
pub mod observable;
pub mod plackett;
pub mod plan;
pub mod potential;
pub mod questions;
pub mod sampling;
pub mod score;
pub mod structure;
pub mod tolerance;
pub mod watch;

pub use faer::{Mat, MatRef};
