//! The derivatives of a kernel's entries in its parameters, many entries at a time.

use crate::numeric::lanes::{flat, flat_mut, Lanes, LANES};
use crate::vectorised;

/// One coordinate from each of sixteen sets.
pub type Members = [u32; LANES];

/// Sixteen entries for each pair of members.
#[derive(Clone, Copy)]
pub struct Entries<'a> {
    pub members: &'a [Members],
    pub pairs: &'a [[usize; 2]],
    /// Otherwise they are the signal's.
    pub with_noise: bool,
}

impl Entries<'_> {
    /// Each entry's number and its two coordinates.
    pub fn each(&self) -> impl Iterator<Item = (usize, usize, usize)> + '_ {
        self.pairs.iter().enumerate().flat_map(|(pair, &[a, b])| {
            let (a, b) = (&self.members[a], &self.members[b]);
            (0..LANES).map(move |lane| (pair * LANES + lane, a[lane] as usize, b[lane] as usize))
        })
    }

    /// The number and the coordinate of each entry on the diagonal.
    pub fn diagonal(&self) -> Vec<(usize, usize)> {
        let mut found = Vec::new();
        for (pair, &[a, b]) in self.pairs.iter().enumerate() {
            let (a, b) = (&self.members[a], &self.members[b]);
            if (0..LANES).fold(false, |any, lane| any | (a[lane] == b[lane])) {
                let lanes = (0..LANES).filter(|&lane| a[lane] == b[lane]);
                found.extend(lanes.map(|lane| (pair * LANES + lane, a[lane] as usize)));
            }
        }
        found
    }
}

/// Parameters are numbered in the order of the constructor's arguments in R.
#[derive(Default)]
pub struct EntrySlopes {
    /// The entries themselves.
    pub values: Vec<Lanes>,
    /// The parameters that move all entries, each with its derivatives.
    pub shared: Vec<(usize, Vec<Lanes>)>,
    /// Those that move few: the parameter, the entry's number, and the derivative.
    pub own: Vec<(usize, usize, f64)>,
}

impl EntrySlopes {
    /// `entry` gives the value at two coordinates, and visits each parameter that it depends on with its derivative.
    pub fn one_by_one(
        entries: &Entries,
        entry: impl Fn(usize, usize, &mut dyn FnMut(usize, f64)) -> f64,
    ) -> Self {
        let (mut values, mut own) = (vec![Lanes::ZERO; entries.pairs.len()], Vec::new());
        for (number, i, j) in entries.each() {
            flat_mut(&mut values)[number] =
                entry(i, j, &mut |parameter, slope| own.push((parameter, number, slope)));
        }
        Self { values, shared: Vec::new(), own }
    }

    /// Takes in the derivatives of a further term, whose parameters are numbered from `first`.
    pub fn append(&mut self, other: Self, first: usize) {
        self.shared.extend(other.shared.into_iter().map(|(parameter, slopes)| (first + parameter, slopes)));
        self.own.extend(
            other.own.into_iter().map(|(parameter, number, slope)| (first + parameter, number, slope)),
        );
    }

    /// Multiplies each entry's derivatives by its factor.
    pub fn scale(&mut self, factors: &[Lanes]) {
        for (_, slopes) in &mut self.shared {
            slopes.iter_mut().zip(factors).for_each(|(slope, factor)| *slope = *slope * *factor);
        }
        self.own.iter_mut().for_each(|(_, number, slope)| *slope *= flat(factors)[*number]);
    }

    /// Adds to each parameter's sum the `term` of each entry's weight times its derivative.
    #[inline(always)]
    pub fn add_to(&self, sums: &mut [f64], weights: &[Lanes], term: impl Fn(f64) -> f64) {
        vectorised!({
            for (parameter, slopes) in &self.shared {
                let mut sum = Lanes::ZERO;
                for (slope, weight) in slopes.iter().zip(weights) {
                    sum += crate::lanes!(i => term(slope[i] * weight[i]));
                }
                sums[*parameter] += sum.sum();
            }
        });
        for &(parameter, number, slope) in &self.own {
            sums[parameter] += term(slope * flat(weights)[number]);
        }
    }
}

/// For each of several runs, a sum of derivatives in each parameter.
pub struct Totals {
    pub runs: Vec<Vec<f64>>,
    /// The sums of the sizes of the first run's terms.
    pub sizes: Vec<f64>,
}

impl Totals {
    pub fn zeros(runs: usize, parameters: usize) -> Self {
        Self { runs: vec![vec![0.0; parameters]; runs], sizes: vec![0.0; parameters] }
    }

    /// `weights` has one for each entry, run after run.
    pub fn add(&mut self, slopes: &EntrySlopes, weights: &[Lanes]) {
        for (sums, weights) in self.runs.iter_mut().zip(weights.chunks(slopes.values.len())) {
            slopes.add_to(sums, weights, |term| term);
        }
        slopes.add_to(&mut self.sizes, weights, f64::abs);
    }

    /// With further parameters after its own.
    pub fn beside(mut self, other: Self) -> Self {
        self.runs.iter_mut().zip(other.runs).for_each(|(sums, more)| sums.extend(more));
        self.sizes.extend(other.sizes);
        self
    }
}
