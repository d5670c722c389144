//! All that the samplers share. A sampler brings a proposal and the loop that draws from it.
//!
//! `replicates` drives that loop for as long as the `budget` says. The weights give log P through `windows`, and all other
//! means through a `tally`. `errors` has the rules for what the replicates' spread shows, and `hazards` and `unmet` those
//! for what it cannot show.

pub mod budget;
pub mod errors;
pub mod hazards;
pub mod jackknife;
pub mod kappa;
pub mod points;
pub mod replicates;
pub mod tally;
pub mod terms;
pub mod unmet;
pub mod weights;
pub mod windows;

/// The independent runs whose spread gives an error. They fill one vector of lanes.
pub const REPLICATES: usize = crate::numeric::lanes::LANES;
