//! Building blocks that know nothing of matrices or boxes.

pub mod chebyshev;
pub mod lanes;
pub mod quadrature;
pub mod sum;
