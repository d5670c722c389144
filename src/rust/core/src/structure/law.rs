//! The normal law of one independent part of a matrix.

use super::factored::Factored;
use super::parts::{Exact, Part};
use crate::failure::{Failure, Outcome};
use crate::model::{Matrix, Role};
use crate::watch::Watch;
use std::borrow::Cow;

/// A part of a matrix, with what was found in it.
#[derive(Clone, Copy)]
pub struct Law<'a> {
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    pub part: &'a Part,
    /// The independent noise in each of the matrix's coordinates, where a dense matrix was made from a spec.
    pub noise: &'a [f64],
}

impl<'a> Law<'a> {
    pub fn size(&self) -> usize {
        self.part.indices.len()
    }

    pub fn entry(&self, i: usize, j: usize) -> f64 {
        self.matrix.entry(self.part.indices[i], self.part.indices[j])
    }

    /// For a precision. A part with a recursion was not factored beforehand.
    pub fn factored(&self, watch: &Watch) -> Outcome<Cow<'a, Factored>> {
        let fresh = || Factored::new(self.matrix, &self.part.indices, watch).map(Cow::Owned);
        self.part.factored.as_ref().map_or_else(fresh, |known| Ok(Cow::Borrowed(known)))
    }

    pub fn exact(&self) -> Outcome<&'a Exact> {
        self.part.exact.as_ref().ok_or(Failure::Unsupported("the matrix has no structure of rank 1 or 2"))
    }
}
