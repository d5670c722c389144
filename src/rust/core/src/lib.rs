//! The multivariate normal distribution on a box. Nothing here knows of R.
//!
//! Data flows one way: a `Matrix` gets a `Plan`, a `Solver` hands each independent part of a `Problem` to one
//! method, and their `Estimate`s are put together. The methods know nothing of each other.

mod average;
pub mod estimate;
pub mod failure;
pub mod hierarchical;
pub mod interval;
pub mod matrix;
mod montecarlo;
pub mod numeric;
pub mod observable;
pub mod plan;
pub mod problem;
pub mod quantile;
mod site;
pub mod solver;
mod sweep;
pub mod tolerance;
pub mod watch;

pub use faer::Mat;
