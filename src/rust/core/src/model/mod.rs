//! What a matrix is: stored entries, or a kernel that computes them.

mod arma;
pub mod banded;
pub mod blocks;
mod cascade;
pub mod dynamics;
pub mod factor;
pub mod form;
mod gaussian;
mod kernel;
mod leaps;
mod matern;
mod matrix;
mod metric;
mod powered_exponential;
mod product;
pub mod sites;
mod slopes;
mod spherical;
pub mod state_space;
mod stationary;
pub mod subset;
mod sum;
mod tabulated;
mod tridiagonal;

use crate::failure::Outcome;
pub use kernel::{Kernel, Members, Spec};
pub use matrix::{Matrix, Role, Selection};
pub use slopes::{Entries, EntrySlopes, Totals};

type Builder = for<'a> fn(&Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>>;

/// Every kind of spec, by the name that R gives it.
const KERNELS: &[(&str, Builder)] = &[
    ("arma", arma::build),
    ("factor", factor::build),
    ("function", tabulated::build),
    ("gaussian", gaussian::build),
    ("kernel", matern::build),
    ("powered_exponential", powered_exponential::build),
    ("product", |spec| Ok(Box::new(product::Product(terms(spec)?)))),
    ("spherical", spherical::build),
    ("sum", |spec| Ok(Box::new(sum::Sum(terms(spec)?)))),
    ("tridiagonal", tridiagonal::build),
];

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    let known = KERNELS.iter().find(|known| known.0 == spec.kind);
    known.unwrap_or_else(|| panic!("there is no kernel `{}`", spec.kind)).1(spec)
}

fn terms<'a>(spec: &Spec<'a>) -> Outcome<Vec<Box<dyn Kernel + 'a>>> {
    spec.terms.iter().map(build).collect()
}
