//! The sum of kernels of one size.

use super::dynamics::Dynamics;
use super::form;
use super::kernel::{differentiate_combined, fill_combined, signals_combined, Kernel, Members};
use super::sites::Sites;
use super::slopes::{Entries, EntrySlopes, Totals};
use super::state_space::StateSpace;
use crate::failure::Outcome;
use crate::numeric::lanes::Lanes;
use crate::watch::Watch;

pub struct Sum<'a>(pub Vec<Box<dyn Kernel + 'a>>);

impl Kernel for Sum<'_> {
    fn size(&self) -> usize {
        self.0[0].size()
    }

    fn parameters(&self) -> usize {
        self.0.iter().map(|term| term.parameters()).sum()
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        differentiate_combined(&self.0, entries, |all, own| {
            all.values.iter_mut().zip(&own.values).for_each(|(a, b)| *a += *b);
        })
    }

    fn differentiate_form(&self, vectors: &[Vec<f64>], watch: &Watch) -> Outcome<Option<Totals>> {
        let none = Totals::zeros(vectors.len(), 0);
        let each =
            |all: Totals, term: &dyn Kernel| Ok(all.beside(form::differentiate(term, vectors, watch)?));
        self.0.iter().map(AsRef::as_ref).try_fold(none, each).map(Some)
    }

    fn shares_parameters(&self) -> bool {
        self.0.iter().all(|term| term.shares_parameters())
    }

    fn reach(&self) -> Option<usize> {
        self.0.iter().all(|term| term.reach().is_some()).then_some(usize::MAX)
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        self.0.iter().map(|term| term.signal(i, j)).sum()
    }

    fn noise(&self, k: usize) -> f64 {
        self.0.iter().map(|term| term.noise(k)).sum()
    }

    fn fill(&self, members: &[Members], triangle: &mut [Lanes]) {
        fill_combined(&self.0, members, triangle, |a, b| a + b);
    }

    fn signals(&self, members: &[Members], pairs: &[[usize; 2]]) -> Vec<Lanes> {
        signals_combined(&self.0, members, pairs, |a, b| a + b)
    }

    fn rounding(&self) -> f64 {
        self.0.iter().map(|term| term.rounding()).fold(0.0, f64::max) + f64::EPSILON
    }

    fn is_semidefinite(&self) -> Outcome<bool> {
        Ok(self.0.iter().all(|term| term.is_semidefinite() == Ok(true)))
    }

    fn sites(&self) -> Option<Sites> {
        Sites::joined(self.0.iter().filter_map(|term| term.sites()))
    }

    fn repeats(&self, i: usize, j: usize) -> bool {
        self.0.iter().all(|term| term.repeats(i, j))
    }

    fn orders(&self) -> Vec<Vec<usize>> {
        self.0.iter().flat_map(|term| term.orders()).collect()
    }

    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        self.0.iter().map(|term| term.state_space(order)).reduce(|a, b| a?.plus(b?))?
    }

    fn dynamics<'b>(&'b self, order: &'b [usize]) -> Option<Vec<Dynamics<'b>>> {
        let each: Option<Vec<_>> = self.0.iter().map(|term| term.dynamics(order)).collect();
        Some(each?.into_iter().flatten().collect())
    }

    fn is_tridiagonal(&self) -> bool {
        self.0.iter().all(|term| term.is_tridiagonal())
    }

    fn loadings(&self) -> Option<Vec<f64>> {
        Some(self.0.iter().map(|term| term.loadings()).collect::<Option<Vec<_>>>()?.concat())
    }
}
