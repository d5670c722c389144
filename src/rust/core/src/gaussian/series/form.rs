//! Finds the order in which a law has a state, and that state.

use crate::failure::{Failure, Outcome};
use crate::model::banded::Band;
use crate::model::dynamics::{Dynamics, LARGEST_STATE};
use crate::model::{Matrix, Role};
use crate::numeric::sparse::places;
use crate::structure::law::Law;
use crate::watch::Watch;

const NO_STATE: Failure = Failure::Unsupported("the matrix has no small state");
/// A band may have this many diagonals on each side, or up to sqrt(N) / 2 if that is more. A wider one is
/// likely a grid, whose rows make poor windows.
const NARROW_BAND: usize = 8;

pub struct Form {
    /// The matrix's coordinate at each place in the series, and its number within the law.
    pub order: Vec<usize>,
    pub members: Vec<usize>,
    /// The numbers in the state, and the entries of its transition.
    pub size: usize,
    pub entries: usize,
    /// The diagonals on each side, if the state is that of a band.
    pub band: Option<usize>,
}

impl Form {
    /// For a law that forgets its past, as windows need. A pure factor model never does.
    pub fn of(law: Law) -> Outcome<Self> {
        if law.matrix.kernel().is_some_and(|kernel| !kernel.is_tridiagonal() && kernel.loadings().is_some()) {
            return Err(NO_STATE);
        }
        Self::of_any(law)
    }

    pub fn of_any(law: Law) -> Outcome<Self> {
        match law.matrix.kernel().filter(|kernel| !kernel.is_tridiagonal()) {
            Some(kernel) if law.role == Role::Covariance => {
                let member = places(&law.part.indices, kernel.size());
                let each = kernel.orders().into_iter().filter_map(|mut order| {
                    order.retain(|&k| member[k].is_some());
                    let runs: Vec<_> =
                        kernel.dynamics(&order)?.into_iter().flat_map(|own| own.runs).collect();
                    let members = order.iter().filter_map(|&k| member[k]).collect();
                    let entries = runs.iter().map(|run| run.len()).sum();
                    Some(Self { order, members, size: runs.len(), entries, band: None })
                });
                each.into_iter().find(|form| (1..=LARGEST_STATE).contains(&form.size)).ok_or(NO_STATE)
            }
            Some(_) => Err(NO_STATE),
            None => Self::of_band(law),
        }
    }

    fn of_band(law: Law) -> Outcome<Self> {
        let (n, indices) = (law.size(), &law.part.indices);
        let mut members = Vec::from_iter(0..n);
        members.sort_unstable_by_key(|&member| indices[member]);
        let mut order: Vec<usize> = members.iter().map(|&member| indices[member]).collect();
        let widest = ((0.5 * (n as f64).sqrt()) as usize).clamp(NARROW_BAND, LARGEST_STATE - 1);
        let mut width = 0;
        for (place, &k) in order.iter().enumerate() {
            let last = match law.matrix {
                Matrix::Sparse(sparse) => {
                    let mut filled = sparse.column(k).rev().filter(|entry| entry.1 != 0.0);
                    filled.find_map(|entry| order.binary_search(&entry.0).ok())
                }
                Matrix::Dense(dense) => (place..n).rev().find(|&i| dense[(order[i], k)] != 0.0),
                Matrix::Spec(_) => Some(place + 1),
            };
            width = width.max(last.unwrap_or(0).saturating_sub(place));
            if width > widest {
                return Err(NO_STATE);
            }
        }
        // A band that fills half of a dense matrix is no structure.
        if 2 * width >= n {
            return Err(NO_STATE);
        }
        if law.role == Role::Precision {
            order.reverse();
            members.reverse();
        }
        Ok(Self { order, members, size: width + 1, entries: 2 * width, band: Some(width) })
    }

    pub fn dynamics<'a>(&'a self, law: Law<'a>, watch: &Watch) -> Outcome<Vec<Dynamics<'a>>> {
        let (n, Some(width)) = (self.order.len(), self.band) else {
            return law.matrix.kernel().and_then(|kernel| kernel.dynamics(&self.order)).ok_or(NO_STATE);
        };
        let entry = |i: usize, j: usize| law.matrix.entry(self.order[i], self.order[j]);
        Ok(vec![match law.role {
            Role::Covariance => Band::new(n, width, entry, watch)?.of_covariance(),
            Role::Precision => Band::new(n, width, |i, j| entry(n - 1 - i, n - 1 - j), watch)?.of_precision(),
        }])
    }

    /// The variance of the noise at a place, beside the state's signal.
    pub fn noise(&self, law: Law, place: usize) -> f64 {
        law.matrix.kernel().filter(|_| self.band.is_none()).map_or(0.0, |own| own.noise(self.order[place]))
    }
}
