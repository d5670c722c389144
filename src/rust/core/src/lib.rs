//! The multivariate normal distribution on a box. Nothing here knows of R.

pub mod failure;
pub mod interval;
pub mod numeric;
pub mod observable;
pub mod tolerance;
pub mod watch;
