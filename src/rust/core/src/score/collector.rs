//! Takes derivatives in a matrix's entries to those in the numbers that the user gave: stored entries, or parameters.

use super::{Derivatives, Runs};
use crate::failure::{check_room, Outcome};
use crate::model::{form, Entries, Matrix, Members, Totals};
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::watch::Watch;
use crate::{lanes, vectorised};
use std::ops::Range;

/// The relative error of a kernel's derivatives: that of their tables, and what differences make of the entries' rounding.
const TABLES: f64 = 2e-10;
const MAGNIFIED: f64 = 2e4;
/// The rows that go to the kernel at once.
const ROWS: usize = 64;

/// How the doubts of the entries add up in a parameter.
#[derive(Clone, Copy, PartialEq)]
pub enum Errors {
    Aligned,
    /// A law that is off by a share moves the mean of a score by that share of its sd, which is such a sum.
    InSquares,
}

pub struct Collector<'a> {
    matrix: &'a Matrix<'a>,
    runs: Runs,
    errors: Errors,
    /// For a spec, and each parameter's doubt so far. Stored entries are pooled as they come.
    totals: Totals,
    doubts: Vec<f64>,
    stored: Derivatives,
}

impl<'a> Collector<'a> {
    pub fn new(matrix: &'a Matrix, runs: Runs, errors: Errors) -> Outcome<Self> {
        let (parameters, entries) = match matrix {
            Matrix::Dense(dense) => (0, dense.nrows() * dense.ncols()),
            Matrix::Sparse(sparse) => (0, sparse.values.len()),
            Matrix::Spec(kernel) => (kernel.parameters(), 0),
        };
        check_room((4 * entries + (4 + runs.count()) * parameters) as f64)?;
        let stored = Derivatives { values: vec![0.0; entries], errors: vec![0.0; entries] };
        let totals = Totals::zeros(runs.count(), parameters);
        Ok(Self { matrix, runs, errors, totals, doubts: vec![0.0; parameters], stored })
    }

    /// Takes in the entries whose `counts` are 1, and with their mirror images those whose counts are 2. `values` has
    /// the derivatives in them, run after run. It and `doubts` are used up.
    fn add(
        &mut self,
        (entries, is_noise): (&Entries, bool),
        counts: &[Lanes],
        values: &mut [Lanes],
        doubts: &mut [Lanes],
    ) {
        let Matrix::Spec(kernel) = self.matrix else { return self.store(entries, counts, values, doubts) };
        vectorised!({
            for run in values.chunks_mut(counts.len()).chain([&mut *doubts]) {
                for (value, count) in run.iter_mut().zip(counts) {
                    *value = Lanes::ZERO.below(*count, *value * *count, 0.0);
                }
            }
        });
        let mut slopes = kernel.differentiate(entries);
        if is_noise {
            let signal = kernel.differentiate(&Entries { with_noise: false, ..*entries });
            for ((_, whole), (_, signal)) in slopes.shared.iter_mut().zip(signal.shared) {
                whole.iter_mut().zip(signal).for_each(|(whole, signal)| *whole = *whole - signal);
            }
        }
        self.totals.add(&slopes, values);
        match self.errors {
            Errors::Aligned => slopes.add_to(&mut self.doubts, doubts, f64::abs),
            Errors::InSquares => slopes.add_to(&mut self.doubts, doubts, |term| term * term),
        }
    }

    fn store(&mut self, entries: &Entries, counts: &[Lanes], values: &mut [Lanes], doubts: &mut [Lanes]) {
        vectorised!({
            for (pair, doubt) in doubts.iter_mut().enumerate() {
                let (value, error) = self.runs.pool(
                    #[inline(always)]
                    |run| values[run * counts.len() + pair],
                );
                (values[pair], *doubt) = (value, *doubt + error);
            }
        });
        let (n, counts, values, doubts) = (self.matrix.size(), flat(counts), flat(values), flat(doubts));
        entries.each().filter(|own| counts[own.0] > 0.0).for_each(|(number, i, j)| {
            for (i, j) in [(i, j), (j, i)] {
                let place = if let Matrix::Sparse(sparse) = self.matrix {
                    sparse.position(i, j)
                } else {
                    Some(i + j * n)
                };
                if let Some(place) = place {
                    (self.stored.values[place], self.stored.errors[place]) = (values[number], doubts[number]);
                }
            }
        });
    }

    /// Takes in some `rows` of sixteen columns of a lower triangle, from column `first`. Its rows and columns are the
    /// coordinates in `order`. `value` gives the derivatives in a run and a row, and `doubt` those in a row.
    #[inline(always)]
    pub fn add_columns(
        &mut self,
        order: &[usize],
        (first, rows): (usize, Range<usize>),
        value: impl Fn(usize, usize) -> Lanes,
        doubt: impl Fn(usize) -> Lanes,
    ) {
        let columns: Members = std::array::from_fn(|lane| order[(first + lane).min(order.len() - 1)] as u32);
        for top in rows.clone().step_by(ROWS) {
            let rows = top..rows.end.min(top + ROWS);
            let members = Vec::from_iter(rows.clone().map(|row| [order[row] as u32; LANES]).chain([columns]));
            let pairs = Vec::from_iter((0..rows.len()).map(|row| [row, rows.len()]));
            let mut all = Vec::with_capacity((2 + self.runs.count()) * rows.len());
            for row in rows.clone() {
                all.push((lanes!(lane => -(lane as f64)) + ((row - first) as f64 + 1.0)).max(0.0).min(2.0));
            }
            for row in rows.clone() {
                all.push(doubt(row));
            }
            for run in 0..self.runs.count() {
                for row in rows.clone() {
                    all.push(value(run, row));
                }
            }
            let (counts, rest) = all.split_at_mut(rows.len());
            let (doubts, values) = rest.split_at_mut(rows.len());
            self.add(
                (&Entries { members: &members, pairs: &pairs, with_noise: true }, false),
                counts,
                values,
                doubts,
            );
        }
    }

    /// Takes in any entries of a lower triangle. `value` gives the derivative in a run and an entry's number, and `doubt`
    /// that of an entry.
    pub fn add_each(
        &mut self,
        entries: &[[usize; 2]],
        value: impl Fn(usize, usize) -> f64,
        doubt: impl Fn(usize) -> f64,
    ) {
        self.add_list(entries, false, &value, &doubt);
    }

    /// The same for the noise alone, on the diagonal of a kernel that `shares_parameters`.
    pub fn add_noise(
        &mut self,
        entries: &[[usize; 2]],
        value: impl Fn(usize, usize) -> f64,
        doubt: impl Fn(usize) -> f64,
    ) {
        self.add_list(entries, true, &value, &doubt);
    }

    fn add_list(
        &mut self,
        entries: &[[usize; 2]],
        is_noise: bool,
        value: &dyn Fn(usize, usize) -> f64,
        doubt: &dyn Fn(usize) -> f64,
    ) {
        for top in (0..entries.len()).step_by(ROWS * LANES) {
            let firsts = || (top..entries.len().min(top + ROWS * LANES)).step_by(LANES);
            let spread = |of: &dyn Fn(usize) -> f64| -> Vec<Lanes> {
                firsts()
                    .map(|first| lanes!(i => if first + i < entries.len() { of(first + i) } else { 0.0 }))
                    .collect()
            };
            let side = |first: usize, side: usize| {
                std::array::from_fn(|i| entries[(first + i).min(entries.len() - 1)][side] as u32)
            };
            let members = Vec::from_iter(firsts().flat_map(|first| [side(first, 0), side(first, 1)]));
            let pairs = Vec::from_iter((0..members.len() / 2).map(|pair| [2 * pair, 2 * pair + 1]));
            let counts = spread(&|number| if entries[number][0] == entries[number][1] { 1.0 } else { 2.0 });
            let mut values =
                Vec::from_iter((0..self.runs.count()).flat_map(|run| spread(&|number| value(run, number))));
            let entries = Entries { members: &members, pairs: &pairs, with_noise: true };
            self.add((&entries, is_noise), &counts, &mut values, &mut spread(doubt));
        }
    }

    /// For a spec: takes in `factor a a'` in every entry, for each run's vector a, whose coordinates are in this `order`.
    pub fn add_outer<'v>(
        &mut self,
        order: &[usize],
        vectors: impl Iterator<Item = &'v [f64]>,
        factor: f64,
        watch: &Watch,
    ) -> Outcome<()> {
        let Some(kernel) = self.matrix.kernel() else { return Ok(()) };
        let by_coordinate = |own: &[f64]| {
            let mut vector = vec![0.0; order.len()];
            order.iter().zip(own).for_each(|(&k, x)| vector[k] = *x);
            vector
        };
        let more = form::differentiate(kernel, &Vec::from_iter(vectors.map(by_coordinate)), watch)?;
        let runs = self.totals.runs.iter_mut().zip(&more.runs).map(|(sums, more)| (sums, more, factor));
        for (sums, more, factor) in runs.chain([(&mut self.totals.sizes, &more.sizes, factor.abs())]) {
            sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += factor * more);
        }
        Ok(())
    }

    /// For a spec: takes in each run's derivative in a parameter.
    pub fn add_parameter(&mut self, parameter: usize, value: impl Fn(usize) -> f64) {
        self.totals.runs.iter_mut().enumerate().for_each(|(run, sums)| sums[parameter] += value(run));
    }

    pub fn finish(self) -> Derivatives {
        let Matrix::Spec(kernel) = self.matrix else { return self.stored };
        let mut all =
            self.runs.pool_each(self.doubts.len(), |run, parameter| self.totals.runs[run][parameter]);
        let rounding = TABLES + MAGNIFIED * kernel.rounding();
        for ((error, doubt), size) in all.errors.iter_mut().zip(self.doubts).zip(self.totals.sizes) {
            *error += rounding * size + if self.errors == Errors::InSquares { doubt.sqrt() } else { doubt };
        }
        all
    }
}
