//! A law from which to draw the factors. Expectation propagation places it, since the curvature at the mode knows nothing
//! of a sharp edge nearby, and weighted draws then correct its mean and covariance.

use super::rows::{evaluate, normalise, Block, Row};
use crate::ep::driver::{propagate, Patience};
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::gaussian::{Approximation, StandIns};
use crate::interval::Interval;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::branch;
use crate::numeric::small::*;
use crate::numeric::tails::tails;
use crate::numeric::{dense, ramp};
use crate::sampling::points::Points;
use crate::watch::Watch;
use faer::Mat;
use std::array::from_fn;
use std::ops::Range;

/// Along each axis a normal z becomes z (1 + stretch z^2). That has heavier tails than any log-concave law, so the
/// weights are bounded. The stretch moves between these two values with `Proposal::sharpness`.
const SOFT_STRETCH: f64 = 0.012;
const SHARP_STRETCH: f64 = 0.04;
/// The mean and the covariance are refitted to weighted draws this many times (adaptive importance sampling).
const CORRECTION_ROUNDS: usize = 2;
const CORRECTION_DRAWS: usize = 1024;
/// A correction averages the old fit with the new, counting the old as this many effective draws.
const OLD_FIT_DRAWS: f64 = 30.0;
/// The weighted draws' covariance is multiplied by this, since it tends to be too small.
const WIDENING: f64 = 1.1;

pub const NO_ROOM: Failure = Failure::Unsupported("the box leaves the factors too little room");

pub struct Proposal<'a, const K: usize> {
    pub rows: &'a [Row<K>],
    count: usize,
    /// From 0 if all edges are soft, so that the factors' law is nearly normal, to 1 if one is sharp.
    sharpness: f64,
    pub mean: Vector<K>,
    /// A triangular root of the covariance.
    pub axes: Square<K>,
}

fn cholesky<const K: usize>(matrix: Square<K>, watch: &Watch) -> Outcome<Mat<f64>> {
    dense::cholesky(Mat::from_fn(K, K, |i, j| matrix[i][j]), watch)
}

/// The factors' mean and a root of their covariance, given the observed values and a site on each other coordinate.
fn given_sites<const K: usize>(
    rows: &[Row<K>],
    sites: &StandIns,
    watch: &Watch,
) -> Outcome<(Vector<K>, Square<K>)> {
    let (mut precision, mut shift) = (diagonal::<K>(1.0), [0.0; K]);
    for (k, Row { slope, interval, .. }) in rows.iter().enumerate() {
        let shrink = (1.0 + sites.precisions[k]).recip();
        let own = if interval.is_observed() {
            (1.0, interval.lower)
        } else {
            (1.0 - shrink, sites.shifts[k] * shrink)
        };
        (precision, shift) = (plus_outer(precision, own.0, *slope, *slope), plus(shift, own.1, *slope));
    }
    let inverse = dense::invert_lower(cholesky(precision, watch)?.as_ref(), watch)?;
    let axes: Square<K> = from_fn(|i| from_fn(|j| if j >= i { inverse[(j, i)] } else { 0.0 }));
    Ok((apply(axes, apply(transpose(axes), shift)), axes))
}

fn approximate<const K: usize>(rows: &[Row<K>], sites: &StandIns, watch: &Watch) -> Outcome<Approximation> {
    let ((mean, axes), mut fit) =
        (given_sites(rows, sites, watch)?, Approximation::of_prior(vec![1.0; rows.len()]));
    let across = transpose(axes);
    for (k, row) in rows.iter().enumerate() {
        let (precision, white, common) =
            (sites.precisions[k], apply(across, row.slope), dot(row.slope, mean));
        let (shrink, variance) = ((1.0 + precision).recip(), dot(white, white));
        fit.tilt[k] = (sites.shifts[k] - precision * common) * shrink;
        fit.mean[k] = common + fit.tilt[k];
        fit.cavities[k] = 1.0 + variance / (1.0 - precision * shrink * variance).max(1e-14);
    }
    Ok(fit)
}

impl<'a, const K: usize> Proposal<'a, K> {
    /// For `count` factors. Further axes stay at zero.
    pub fn new(rows: &'a [Row<K>], count: usize, job: &Job) -> Outcome<Self> {
        Self::fitted(rows, count, job).map_err(|failure| match failure {
            Failure::NotPositive { .. } => NO_ROOM,
            other => other,
        })
    }

    fn fitted(rows: &'a [Row<K>], count: usize, job: &Job) -> Outcome<Self> {
        let bounds = Vec::from_iter(rows.iter().map(|row| {
            if row.interval.is_observed() {
                Interval::FREE
            } else {
                row.interval
            }
        }));
        let (none, watch) = (StandIns::none(rows.len()), job.watch);
        let start = approximate(rows, &none, watch)?;
        let (sites, _) = propagate(&bounds, Patience::FOR_A_PROPOSAL, (none, start), |sites, _| {
            approximate(rows, sites, watch)
        })?;
        let (mean, axes) = given_sites(rows, &sites, watch)?;
        let across = rows
            .iter()
            .zip(&bounds)
            .filter(|own| !own.1.is_free())
            .map(|own| apply(transpose(axes), own.0.slope));
        let sharpness = ramp(across.map(|own| dot(own, own)).fold(0.0, f64::max), 0.3, 2.0);
        let mut proposal = Self { rows, count, sharpness, mean, axes };
        for round in 0..if sharpness > 0.0 { CORRECTION_ROUNDS } else { 0 } {
            let mut blocks = proposal.draw(
                &Points::new(branch(job.settings.seed, 20), round),
                0..CORRECTION_DRAWS,
                job,
            )?;
            normalise(&mut blocks);
            proposal.correct(&blocks, watch)?;
        }
        Ok(proposal)
    }

    fn correct(&mut self, blocks: &[Block<K>], watch: &Watch) -> Outcome<()> {
        let sum = |value: &dyn Fn(&Block<K>) -> Lanes| {
            blocks.iter().map(|own| (value(own) * own.value).sum()).sum::<f64>()
        };
        let (trust, old) = (
            self.sharpness / (1.0 + OLD_FIT_DRAWS * sum(&|own| own.value)),
            product(self.axes, transpose(self.axes)),
        );
        let mean: Vector<K> = from_fn(|i| self.mean[i] + trust * sum(&|own| own.factors[i] - self.mean[i]));
        let new = |i: usize, j: usize| sum(&|own| (own.factors[i] - mean[i]) * (own.factors[j] - mean[j]));
        let root = cholesky::<K>(
            from_fn(|i| from_fn(|j| trust * WIDENING * new(i, j) + (1.0 - trust) * old[i][j])),
            watch,
        )?;
        (self.mean, self.axes) = (mean, from_fn(|i| from_fn(|j| if j <= i { root[(i, j)] } else { 0.0 })));
        Ok(())
    }

    /// Whole blocks of draws with their log weights, whose mean estimates the integral.
    pub fn draw(&self, points: &Points, numbers: Range<usize>, job: &Job) -> Outcome<Vec<Block<K>>> {
        let log_volume: f64 = (0..self.count).map(|j| self.axes[j][j].ln()).sum();
        let stretch = SOFT_STRETCH + self.sharpness * (SHARP_STRETCH - SOFT_STRETCH);
        let mut nodes = vec![[0.0; K]; numbers.len()];
        let mut jacobians = vec![Lanes::from(log_volume); numbers.len() / LANES];
        for j in 0..self.count {
            let mut axis = points.axis(j);
            crate::vectorised!({
                for ((nodes, jacobian), first) in
                    nodes.chunks_mut(LANES).zip(&mut jacobians).zip(numbers.clone().step_by(LANES))
                {
                    let z = tails().normal(axis.at(first));
                    *jacobian += z.fma(z * 0.5, z.fma(z * (3.0 * stretch), 1.0).ln());
                    nodes.iter_mut().zip((z * z.fma(z * stretch, 1.0)).0).for_each(|(node, x)| node[j] = x);
                }
            });
        }
        let mut blocks =
            evaluate(self.rows, nodes.len(), |i| plus(self.mean, 1.0, apply(self.axes, nodes[i])), job)?;
        blocks.iter_mut().zip(jacobians).for_each(|(block, jacobian)| block.value += jacobian);
        Ok(blocks)
    }
}
