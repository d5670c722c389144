//! What is found in a matrix: independent blocks, forests, recursions, and how well they fit.

mod common;
mod detect;
pub mod factored;
mod filter;
mod forest;
pub mod latent;
pub mod law;
pub mod misfit;
pub mod parents;
pub mod parts;
mod quasiseparable;
pub mod recursion;
mod search;
