//! Draws of a centred Gaussian vector, without bounds.

use super::neighbours::Ordering;
use super::probes::combine;
use super::triangle::Triangle;
use super::vecchia;
use crate::failure::Outcome;
use crate::model::Kernel;
use crate::numeric::dense::{self, Pivoted};
use crate::numeric::lanes::{flat, flat_mut, Lanes, LANES};
use crate::numeric::pivot;
use crate::numeric::random::Random;
use crate::numeric::sparse::places;
use crate::numeric::tails::quick_tails;
use crate::vectorised;
use crate::watch::Watch;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use std::borrow::Cow;

/// Up to this many coordinates of a map, a dense factor costs no more than Vecchia's.
pub const LARGEST_DENSE: usize = 2500;
/// The nodes that come from one matrix product.
const BLOCK: usize = 64;
/// This share of each variance is added to it, so that a very smooth kernel's regressions stay stable.
pub const JITTER: f64 = 1e-9;

enum Nodes<'a> {
    /// The covariance is `factor factor'`. With `is_lower`, the factor is zero above its diagonal.
    Dense { factor: Mat<f64>, is_lower: bool },
    /// The factor of the precision, and the nodes that must be drawn. The others stay at zero.
    Sparse { factor: Cow<'a, Triangle>, drawn: Vec<u32> },
}

/// Each coordinate is a node, plus noise of its own if `noise` gives an sd.
pub struct Simulator<'a> {
    nodes: Nodes<'a>,
    node_of: Vec<usize>,
    noise: Vec<f64>,
}

fn inverse_order(order: &[usize], n: usize) -> Vec<usize> {
    places(order, n).into_iter().map(|place| place.unwrap_or(usize::MAX)).collect()
}

/// Standard normals, to eight digits.
fn fill_quickly(values: &mut [Lanes], random: &mut Random) {
    let tails = quick_tails();
    vectorised!({
        for value in values.iter_mut() {
            *value = random.uniforms();
        }
        for value in values.iter_mut() {
            *value = tails.normal(*value);
        }
    })
}

impl<'a> Simulator<'a> {
    /// The covariance may be singular. Its entries are rounded in proportion to `variances`.
    pub fn of_covariance(covariance: Mat<f64>, variances: &[f64], watch: &Watch) -> Outcome<Self> {
        let floor: Vec<f64> = variances.iter().map(|v| pivot::floor(variances.len()) * v).collect();
        let Pivoted { order, factor } =
            dense::pivoted_cholesky(covariance, &floor, |k, left| left / variances[k], watch)?;
        let node_of = inverse_order(&order, order.len());
        Ok(Self { nodes: Nodes::Dense { factor, is_lower: true }, node_of, noise: Vec::new() })
    }

    /// The coordinates `wanted` of a kernel whose signal is a sum of common factors.
    pub fn of_factors(kernel: &dyn Kernel, wanted: &[usize]) -> Option<Self> {
        let (loadings, n) = (kernel.loadings()?, kernel.size());
        let factor = Mat::from_fn(wanted.len(), loadings.len() / n, |i, j| loadings[wanted[i] + j * n]);
        let noise = wanted.iter().map(|&k| kernel.noise(k).sqrt()).collect();
        let node_of = (0..wanted.len()).collect();
        Some(Self { nodes: Nodes::Dense { factor, is_lower: false }, node_of, noise })
    }

    /// The nodes `wanted` of a precision's factor. Only they and their ancestors are drawn.
    pub fn of_precision(factor: &'a Triangle, wanted: Vec<usize>) -> Self {
        let mut is_needed = vec![false; factor.size()];
        wanted.iter().for_each(|&k| is_needed[k] = true);
        for k in (0..factor.size()).rev() {
            if is_needed[k] {
                factor.above(k).for_each(|(parent, _)| is_needed[parent] = true);
            }
        }
        let drawn = (0..factor.size() as u32).filter(|&k| is_needed[k as usize]).collect();
        Self {
            nodes: Nodes::Sparse { factor: Cow::Borrowed(factor), drawn },
            node_of: wanted,
            noise: Vec::new(),
        }
    }

    /// The coordinates `wanted` of a map, with those `given` at zero, under Vecchia's approximation. A stream of random
    /// numbers gives nearly the same draws for any number of neighbours. `None` if the kernel has no sites.
    pub fn of_map(
        kernel: &dyn Kernel,
        [given, wanted]: [&[usize]; 2],
        neighbours: usize,
        watch: &Watch,
    ) -> Outcome<Option<Self>> {
        let Some(sites) = kernel.sites() else { return Ok(None) };
        let is_given: Vec<bool> = places(given, kernel.size()).iter().map(Option::is_some).collect();
        let all = [given, wanted].concat();
        let ordering = Ordering::coarse_to_fine(&sites.axes, &all, |k| u8::from(!is_given[k]), watch)?;
        let jitter =
            |&k: &usize| JITTER * kernel.entry(k, k) + if is_given[k] { kernel.noise(k) } else { 0.0 };
        let jitter: Vec<f64> = ordering.order.iter().map(jitter).collect();
        let factor = Cow::Owned(vecchia::approximate(kernel, &ordering, &jitter, neighbours, watch)?);
        let node = inverse_order(&ordering.order, kernel.size());
        Ok(Some(Self {
            nodes: Nodes::Sparse { factor, drawn: (given.len() as u32..all.len() as u32).collect() },
            node_of: wanted.iter().map(|&k| node[k]).collect(),
            noise: wanted.iter().map(|&k| kernel.noise(k).sqrt()).collect(),
        }))
    }

    fn node_count(&self) -> usize {
        match &self.nodes {
            Nodes::Dense { factor, .. } => factor.nrows(),
            Nodes::Sparse { factor, .. } => factor.size(),
        }
    }

    /// The numbers that a draw holds.
    pub fn size(&self) -> usize {
        self.node_count() + self.node_of.len()
    }

    /// Roughly, the nanoseconds that a draw takes.
    pub fn cost(&self) -> f64 {
        let own = match &self.nodes {
            Nodes::Dense { factor, .. } => factor.ncols() as f64 * (4.0 + 0.03 * factor.nrows() as f64),
            Nodes::Sparse { factor, drawn } => {
                drawn.iter().map(|&k| 4.0 + 0.12 * factor.0.span(k as usize).len() as f64).sum()
            }
        };
        own + self.node_of.len() as f64 + 4.0 * self.noise.iter().filter(|&&sd| sd > 0.0).count() as f64
    }

    /// `B` lanes of draws of each coordinate.
    pub fn draw<const B: usize>(&self, random: &mut Random, watch: &Watch) -> Outcome<Vec<[Lanes; B]>> {
        let mut values = Vec::new();
        self.draw_into(random, &mut Vec::new(), &mut values, watch).map(|()| values)
    }

    /// The same without allocating. `nodes` is empty, or as an earlier call on this simulator left it.
    pub fn draw_into<const B: usize>(
        &self,
        random: &mut Random,
        nodes: &mut Vec<[Lanes; B]>,
        values: &mut Vec<[Lanes; B]>,
        watch: &Watch,
    ) -> Outcome<()> {
        nodes.resize(self.node_count(), [Lanes::ZERO; B]);
        match &self.nodes {
            Nodes::Dense { factor, is_lower } => {
                let (mut white, height) = (vec![Lanes::ZERO; B * factor.ncols()], B * LANES);
                fill_quickly(&mut white, random);
                let white = MatRef::from_column_major_slice(flat(&white), height, factor.ncols());
                for (first, block) in (0..).step_by(BLOCK).zip(nodes.chunks_mut(BLOCK)) {
                    let width = block.len();
                    let used = if *is_lower { factor.ncols().min(first + width) } else { factor.ncols() };
                    let out = MatMut::from_column_major_slice_mut(
                        flat_mut(block.as_flattened_mut()),
                        height,
                        width,
                    );
                    let rows = factor.get(first..first + width, ..used);
                    matmul(out, Accum::Replace, white.get(.., ..used), rows.transpose(), 1.0, Par::Seq);
                    watch.check()?;
                }
            }
            Nodes::Sparse { factor, drawn } => {
                for run in drawn.chunks(BLOCK) {
                    let mut white = [[Lanes::ZERO; B]; BLOCK];
                    fill_quickly(white[..run.len()].as_flattened_mut(), random);
                    vectorised!({
                        for (&k, white) in run.iter().zip(&white) {
                            let (k, sums) = (k as usize, combine(factor.parents(k as usize), nodes));
                            for b in 0..B {
                                nodes[k][b] = (white[b] - sums[b]) * factor.diagonal(k).recip();
                            }
                        }
                    });
                    watch.check()?;
                }
            }
        }
        values.clear();
        values.extend(self.node_of.iter().map(|&k| nodes[k]));
        for (value, &sd) in values.iter_mut().zip(&self.noise).filter(|own| *own.1 > 0.0) {
            let mut white = [Lanes::ZERO; B];
            fill_quickly(&mut white, random);
            value.iter_mut().zip(white).for_each(|(value, white)| *value += white * sd);
        }
        Ok(())
    }
}
