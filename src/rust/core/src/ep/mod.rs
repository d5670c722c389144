//! Expectation propagation (Minka, 2001): a Gaussian function stands in for each interval.

pub mod chain;
pub mod parallel;
