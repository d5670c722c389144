//! All that the samplers share. A sampler brings a proposal and the loop that draws from it.

pub mod budget;
pub mod errors;
pub mod hazards;
pub mod jackknife;
pub mod kappa;
pub mod points;
pub mod replicates;
pub mod unmet;
pub mod weights;
