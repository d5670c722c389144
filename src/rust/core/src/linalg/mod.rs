//! Factorisations of covariances and precisions, and Vecchia's approximation.

mod batched;
pub mod incomplete;
pub mod kd_tree;
pub mod neighbours;
pub mod probes;
mod shared;
pub mod simulator;
pub mod square_root;
pub mod triangle;
pub mod vecchia;
