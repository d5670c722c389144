//! Expectation propagation (Minka, 2001): a Gaussian function stands in for each potential.

pub mod driver;
pub mod rough;
