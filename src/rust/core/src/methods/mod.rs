//! The ways of integrating a law over a box. Each is a `Method`, and none calls another.

pub mod exits;
mod factor;
mod hierarchical;
mod independent;
mod map;
mod method;
mod montecarlo;
mod polytope;
mod recursive;
mod state;
mod sweep;
#[cfg(test)]
pub mod tests;

pub use method::{Case, Conditioning, Law, Method, Offer, OTHER_QUESTION};

/// Every method. When a family that the user named cannot do a problem, its last member here gives the reason.
pub const METHODS: &[&dyn Method] = &[
    &independent::Independent,
    &sweep::MarkovPath,
    &factor::FactorPath,
    &sweep::SpectralPath,
    &sweep::GeneralPath,
    &polytope::PolytopePath,
    &exits::LastExit,
    &exits::Union,
    &hierarchical::Hierarchical,
    &factor::SampledFactors,
    &state::State,
    &map::Map,
    &montecarlo::Dense,
];
