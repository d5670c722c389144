//! Common factors plus independent noise.

use super::dynamics::Dynamics;
use super::kernel::{Kernel, Spec};
use super::slopes::{Entries, EntrySlopes};
use super::state_space::{Hidden, StateSpace};
use crate::failure::Outcome;
use std::array::from_fn;
use std::borrow::Cow;

pub struct Factor<'a> {
    pub diag: Cow<'a, [f64]>,
    /// By columns.
    pub loadings: Cow<'a, [f64]>,
}

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    Ok(Box::new(Factor { diag: spec.numbers("diag").into(), loadings: spec.numbers("loadings").into() }))
}

impl Factor<'_> {
    fn columns(&self) -> impl ExactSizeIterator<Item = &[f64]> {
        self.loadings.chunks(self.diag.len())
    }
}

impl Kernel for Factor<'_> {
    fn size(&self) -> usize {
        self.diag.len()
    }

    fn parameters(&self) -> usize {
        self.diag.len() + self.loadings.len()
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        EntrySlopes::one_by_one(entries, |i, j, visit| {
            for (factor, column) in self.columns().enumerate() {
                visit((1 + factor) * self.size() + i, column[j]);
                visit((1 + factor) * self.size() + j, column[i]);
            }
            if i != j || !entries.with_noise {
                return self.signal(i, j);
            }
            visit(i, 1.0);
            self.entry(i, i)
        })
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        self.columns().map(|column| column[i] * column[j]).sum()
    }

    fn noise(&self, k: usize) -> f64 {
        self.diag[k]
    }

    fn select<'b>(&'b self, indices: &[usize]) -> Option<Box<dyn Kernel + 'b>> {
        let loadings = self.columns().flat_map(|column| indices.iter().map(|&k| column[k])).collect();
        Some(Box::new(Factor { diag: indices.iter().map(|&k| self.diag[k]).collect(), loadings }))
    }

    fn selected_parameters(&self, indices: &[usize]) -> Vec<usize> {
        let firsts = (0..self.parameters()).step_by(self.size());
        firsts.flat_map(|first| indices.iter().map(move |k| first + k)).collect()
    }

    fn repeats(&self, i: usize, j: usize) -> bool {
        self.columns().all(|column| column[i] == column[j])
    }

    fn orders(&self) -> Vec<Vec<usize>> {
        vec![(0..self.size()).collect()]
    }

    /// The state is the factors, which never move.
    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        let rank = self.columns().len();
        let identity = from_fn(|i| from_fn(|j| f64::from(i == j && i < rank)));
        let step = move |k: usize| Hidden {
            loading: from_fn(|j| self.loadings.get(order[k] + j * self.size()).copied().unwrap_or(0.0)),
            noise: self.diag[order[k]],
            transition: identity,
            ..Hidden::default()
        };
        (rank <= 2).then(|| StateSpace { rank, start: identity, is_steady: true, step: Box::new(step) })
    }

    fn dynamics<'b>(&'b self, order: &'b [usize]) -> Option<Vec<Dynamics<'b>>> {
        let each = self.columns().map(|column| {
            let mut own = Dynamics::of_latest(1, 1, Box::new(|k, now| now.loading[0] = column[order[k]]));
            own.now.shocks.clear();
            own
        });
        Some(each.collect())
    }

    fn has_factor_parameters(&self) -> bool {
        true
    }

    fn loadings(&self) -> Option<Vec<f64>> {
        Some(self.loadings.to_vec())
    }
}
