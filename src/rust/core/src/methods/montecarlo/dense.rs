//! Proposals for a dense covariance, which may be singular. Fitting costs O(N^3), and a draw O(N^2), most of it
//! in matrix products.

use super::proposal::{Cloud, Fitted, Step};
use super::resampling::Lineage;
use super::tilting::minimax_tilt;
use crate::ep::driver::{propagate, Patience};
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::gaussian::dense::approximate;
use crate::gaussian::{Approximation, StandIns};
use crate::interval::Interval;
use crate::numeric::dense::{self, Pivoted};
use crate::numeric::lanes::{flat, flat_mut, Lanes, LANES};
use crate::numeric::pivot;
use crate::numeric::tails::tails;
use crate::sampling::kappa::{closedness, strength, HIGH, MIDDLE};
use crate::sampling::points::Points;
use crate::vectorised;
use crate::watch::Watch;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use std::ops::Range;

/// The given order takes first the coordinates that have more than this share of their variance left, then those with
/// more than its square, and so on.
const THRESHOLD: f64 = 1e-3;
/// Coordinates whose conditional means come from one matrix product.
const BLOCK: usize = 32;

/// How the next coordinate is chosen.
#[derive(Clone, Copy)]
pub enum Order {
    /// The one with the greatest share of its variance left, weighted by its stand-in's strength. The first coordinates
    /// then matter most, which suits the lattice.
    Pivoted,
    /// The one with the least share of its variance left, so that each lies next to earlier ones. This suits
    /// resampling.
    Scan,
    /// The next in line, which does not change with the parameters unless it would magnify rounding.
    Given,
}

/// A covariance with its stand-ins.
pub struct DenseFit<'a> {
    covariance: Mat<f64>,
    intervals: &'a [Interval],
    variances: Vec<f64>,
    noise: &'a [f64],
    stand_ins: StandIns,
    fit: Approximation,
}

pub struct DenseFamily {
    pub fitted: Fitted,
    /// The covariance is `factor factor'`, in the order of sampling.
    factor: Mat<f64>,
    /// `factor' diag(precisions) factor`, with rows and columns reversed.
    gram: Mat<f64>,
}

impl<'a> DenseFit<'a> {
    pub fn new(
        covariance: Mat<f64>,
        noise: &'a [f64],
        intervals: &'a [Interval],
        job: &Job,
    ) -> Outcome<Self> {
        let n = intervals.len();
        let variances: Vec<f64> = (0..n).map(|k| covariance[(k, k)].max(1e-300)).collect();
        let prior = (StandIns::none(n), Approximation::of_prior(variances.clone()));
        let (stand_ins, fit) = propagate(intervals, Patience::FOR_A_PROPOSAL, prior, |stand_ins, _| {
            approximate(covariance.as_ref(), &variances, stand_ins, job.watch)
        })?;
        Ok(Self { covariance, intervals, variances, noise, stand_ins, fit })
    }

    fn factor(&self, order: Order, watch: &Watch) -> Outcome<Pivoted> {
        let (Self { variances, stand_ins, .. }, n) = (self, self.intervals.len());
        let bite: Vec<f64> =
            (0..n).map(|k| (stand_ins.precisions[k] * variances[k]).clamp(1e-3, 1e2).sqrt()).collect();
        // No order may take a pivot so small that it magnifies rounding while a large one remains.
        let priority = |k: usize, left: f64| match (order, left / variances[k]) {
            (Order::Pivoted, share) => share * bite[k],
            (Order::Scan, share) if share > 1e-6 => 2.0 - share,
            (Order::Given, share) => (share.ln() / -THRESHOLD.ln()).ceil().min(0.0) - k as f64 / n as f64,
            (Order::Scan, share) => share,
        };
        let floor: Vec<f64> = variances.iter().map(|v| pivot::floor(n) * v).collect();
        let pivoted = dense::pivoted_cholesky(self.covariance.clone(), &floor, priority, watch)?;
        // Where rounding has grown all the same, a row of the factor is longer than its coordinate's variance allows.
        let is_sound =
            |i: usize| pivoted.factor.row(i).squared_norm_l2() <= (1.0 + 1e-9) * variances[pivoted.order[i]];
        if (pivoted.factor.ncols()..n).all(is_sound) {
            return Ok(pivoted);
        }
        dense::pivoted_cholesky(self.covariance.clone(), &floor, |k, left| left / variances[k], watch)
    }

    pub fn family(&self, order: Order, watch: &Watch) -> Outcome<DenseFamily> {
        let (Self { intervals, variances, stand_ins, fit, .. }, n) = (self, self.intervals.len());
        let Pivoted { order, factor } = self.factor(order, watch)?;
        let closedness =
            closedness((0..n).map(|k| (intervals[k].width, stand_ins.precisions[k], variances[k])));
        let usual = MIDDLE + closedness;
        let boost = |k: usize| {
            // `strength` is that of the stand-in as it acts on the signal, which the noise has already weakened.
            // Unlike a map, this path has one weight for all stand-ins, so those that crowd together must keep less. The
            // noise is therefore compared with the geometric mean of the cavity's and the prior's variance.
            let kappa = strength(usual, self.noise[k] / (fit.cavities[k] * variances[k]).sqrt());
            let kappa = kappa / (1.0 + stand_ins.precisions[k] * self.noise[k] * (1.0 - kappa));
            (kappa / usual).clamp(1.0, 1.0 / (HIGH + closedness))
        };
        let precisions = &Vec::from_iter((0..n).map(|k| stand_ins.precisions[k] * boost(k)));
        let ordered = |values: &[f64]| -> Vec<f64> { order.iter().map(|&k| values[k]).collect() };
        let (precisions, tilt, variances) = (ordered(precisions), ordered(&fit.tilt), ordered(variances));
        let (cavities, rank) = (ordered(&fit.cavities), factor.ncols());
        let roots: Vec<f64> = precisions.iter().map(|precision| precision.sqrt()).collect();
        let weighted = Mat::from_fn(n, rank, |i, j| roots[i] * factor[(i, rank - 1 - j)]);
        let mut gram = Mat::zeros(rank, rank);
        dense::add_gram(gram.as_mut(), 1.0, weighted.as_ref(), watch)?;
        let intervals = order.iter().map(|&k| intervals[k]).collect();
        let mean = covariance_times(factor.as_ref(), &tilt);
        Ok(DenseFamily {
            fitted: Fitted { order, intervals, precisions, closedness, mean, tilt, variances, cavities },
            factor,
            gram,
        })
    }
}

fn covariance_times(factor: MatRef<f64>, x: &[f64]) -> Vec<f64> {
    dense::times(factor, &dense::times(factor.transpose(), x))
}

impl DenseFamily {
    /// The approximation's covariance is `L (I + kappa L' T L)^-1 L'`. Factoring the middle from its last row
    /// up leaves a lower triangle again.
    pub fn proposal(&self, kappa: f64, watch: &Watch) -> Outcome<DenseProposal> {
        let rank = self.factor.ncols();
        let middle = dense::cholesky(
            Mat::from_fn(rank, rank, |i, j| f64::from(i == j) + kappa * self.gram[(i, j)]),
            watch,
        )?;
        let mut rows = self.factor.transpose().to_owned();
        dense::by_bands(rows.as_mut(), |first, band| {
            let filled = rank.min(first + band.ncols());
            let corner = middle.get(rank - filled.., rank - filled..).reverse_rows_and_cols().to_owned();
            faer::linalg::triangular_solve::solve_upper_triangular_in_place(
                corner.as_ref(),
                band.subrows_mut(0, filled),
                Par::Seq,
            );
            watch.check()
        })?;
        Ok(DenseProposal::new(&self.fitted, kappa, rows, -dense::log_diagonal(middle.as_ref())))
    }

    /// The law's precision in the order of sampling, unless the law is singular.
    pub fn precision(&self, watch: &Watch) -> Outcome<Option<Mat<f64>>> {
        if self.factor.ncols() < self.factor.nrows() {
            return Ok(None);
        }
        dense::inverse_from_factor(self.factor.as_ref(), watch).map(Some)
    }

    /// A proposal with a bound on its log weights, if one can be had.
    pub fn bounded_proposal(&self, watch: &Watch) -> Outcome<Option<(DenseProposal, f64)>> {
        let Some((tilt, bound)) = minimax_tilt(self.factor.as_ref(), &self.fitted, watch)? else {
            return Ok(None);
        };
        let mean = covariance_times(self.factor.as_ref(), &tilt);
        let shifts: Vec<f64> =
            mean.iter().zip(&self.fitted.mean).map(|(tilted, usual)| tilted - usual).collect();
        let tilted = Fitted { mean, tilt, ..self.fitted.clone() };
        let proposal = DenseProposal {
            shifts,
            ..DenseProposal::new(&tilted, 0.0, self.factor.transpose().to_owned(), 0.0)
        };
        Ok(Some((proposal, bound)))
    }

    /// Roughly, the seconds that a draw takes.
    pub fn seconds(&self) -> f64 {
        self.factor.nrows() as f64 * (5e-9 + 1.5e-11 * self.factor.ncols() as f64)
    }
}

pub struct DenseProposal {
    /// Column k holds the weights of the innovations in coordinate k.
    rows: Mat<f64>,
    steps: Vec<Step>,
    /// For each coordinate that the others determine: its interval, and its stand-in's precision and tilt.
    determined: Vec<(Interval, f64, f64)>,
    log_constant: f64,
    /// Added to the draws, if the proposal is not centred on the family's mean.
    shifts: Vec<f64>,
}

impl DenseProposal {
    fn new(fitted: &Fitted, kappa: f64, rows: Mat<f64>, log_determinant: f64) -> Self {
        let steps = (0..rows.nrows()).map(|k| fitted.step(k, kappa, rows[(k, k)].powi(2))).collect();
        let site = |k: usize| {
            (fitted.intervals[k].from(fitted.mean[k]), kappa * fitted.precisions[k], fitted.tilt[k])
        };
        let determined = (rows.nrows()..rows.ncols()).map(site).collect();
        Self {
            rows,
            steps,
            determined,
            log_constant: fitted.log_constant() + log_determinant,
            shifts: Vec::new(),
        }
    }

    /// Draws coordinate k. Its values hold the part of its mean that is due to the innovations before `known`.
    #[inline(always)]
    fn coordinate(&self, k: usize, known: usize, points: &Points, first: usize, cloud: &mut Cloud) {
        let (blocks, weights) = (cloud.blocks, self.rows.col_as_slice(k));
        let values = &mut cloud.values[k * blocks..][..blocks];
        let recent = known..k.min(self.steps.len());
        for (b, value) in values.iter_mut().enumerate() {
            let (mut even, mut odd) = (if known > 0 { *value } else { Lanes::ZERO }, Lanes::ZERO);
            for j in recent.clone() {
                (even, odd) = (odd, cloud.scratch[j * blocks + b].fma(weights[j], even));
            }
            *value = even + odd;
        }
        let Some(step) = self.steps.get(k) else {
            let (interval, precision, tilt) = self.determined[k - self.steps.len()];
            for (x, log_weight) in values.iter().zip(&mut cloud.log_weights) {
                let inside = x.fma(0.5 * precision, -tilt).fma(*x, *log_weight);
                *log_weight = x.below(
                    interval.lower,
                    f64::NEG_INFINITY,
                    (-*x).below(-interval.upper, f64::NEG_INFINITY, inside),
                );
            }
            return;
        };
        let (mut axis, scale, drawn) =
            (points.axis(k), weights[k].recip(), &mut cloud.scratch[k * blocks..][..blocks]);
        for (b, uniform) in drawn.iter_mut().enumerate() {
            *uniform = axis.at(first + b * LANES);
        }
        step.draw(tails(), values, drawn, &mut cloud.log_weights, &mut cloud.work);
        for (value, x) in values.iter_mut().zip(drawn) {
            (*value, *x) = (*x, (*x - *value) * scale);
        }
    }

    /// One for each coordinate that is drawn; the others are determined.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The most draws in one cloud.
    pub fn batch(&self) -> usize {
        if (200..1500).contains(&self.rows.ncols()) {
            128
        } else {
            256
        }
    }

    /// Fills the cloud from the points `numbers`, which start at a multiple of sixteen.
    pub fn draw(
        &self,
        points: &Points,
        numbers: Range<usize>,
        resample: bool,
        cloud: &mut Cloud,
        watch: &Watch,
    ) -> Outcome<()> {
        let (first, count) = (numbers.start, numbers.len());
        let (rank, n) = (self.rows.nrows(), self.rows.ncols());
        cloud.prepare(n, count, self.log_constant);
        cloud.scratch.resize(rank * cloud.blocks, Lanes::ZERO);
        // The values are the lineage's first n rows, and the innovations the rest.
        let (height, mut lineage) =
            (cloud.blocks * LANES, Lineage::new(n + rank, count, points.stream(first)));
        for start in (0..n).step_by(BLOCK) {
            let (width, known) = (BLOCK.min(n - start), start.min(rank));
            for (j, row) in cloud.scratch.chunks_mut(cloud.blocks).enumerate().take(known) {
                lineage.bring_up_to_date(n + j, row);
            }
            if known > 0 {
                let means = &mut flat_mut(&mut cloud.values)[start * height..][..width * height];
                let innovations =
                    MatRef::from_column_major_slice(&flat(&cloud.scratch)[..known * height], height, known);
                let weights = self.rows.get(..known, start..start + width);
                matmul(
                    MatMut::from_column_major_slice_mut(means, height, width),
                    Accum::Replace,
                    innovations,
                    weights,
                    1.0,
                    Par::Seq,
                );
            }
            vectorised!({
                for k in start..start + width {
                    self.coordinate(k, known, points, first, cloud);
                    lineage.drawn(k);
                    if k < rank {
                        lineage.drawn(n + k);
                    }
                }
                cloud.take_logs();
                if resample && start + 2 * BLOCK < n {
                    lineage.resample_if_uneven(cloud);
                }
            });
            watch.check()?;
        }
        (0..n).for_each(|k| lineage.bring_up_to_date(k, cloud.row_mut(k)));
        for (row, &shift) in cloud.values.chunks_mut(cloud.blocks).zip(&self.shifts) {
            row.iter_mut().for_each(|value| *value = *value + shift);
        }
        Ok(())
    }
}
