//! Independent coordinates.

use super::{Approximation, Data, Direction, Gaussian, Prior, Score, StandIns};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::Matrix;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sum::Sum;
use crate::watch::Watch;
use faer::{Mat, MatRef};

pub struct Diagonal<'a> {
    variances: Vec<f64>,
    /// Of the variances, along each direction.
    slopes: Vec<Vec<f64>>,
    watch: &'a Watch,
}

impl<'a> Diagonal<'a> {
    /// `None` unless the covariance is diagonal by its kind, in every direction too.
    pub fn new(
        matrix: &Matrix,
        indices: &[usize],
        directions: &[Direction],
        watch: &'a Watch,
    ) -> Option<Self> {
        let is_diagonal = |matrix: &Matrix| {
            matrix.kernel().is_some_and(|own| {
                own.is_tridiagonal() && (1..own.size()).all(|k| own.signal(k - 1, k) == 0.0)
            })
        };
        if !is_diagonal(matrix) || !directions.iter().flat_map(|own| &own.sides).all(is_diagonal) {
            return None;
        }
        let slopes = directions.iter().map(|direction| {
            let [ahead, behind] = &direction.sides;
            indices.iter().map(|&k| (ahead.entry(k, k) - behind.entry(k, k)) / direction.width()).collect()
        });
        Some(Self {
            variances: indices.iter().map(|&k| matrix.entry(k, k)).collect(),
            slopes: slopes.collect(),
            watch,
        })
    }
}

struct Given<'a>(&'a Diagonal<'a>, &'a [Interval]);

impl Prior for Diagonal<'_> {
    fn given<'a>(&'a self, intervals: &'a [Interval]) -> Outcome<Box<dyn Gaussian + 'a>> {
        if !self.variances.iter().all(|&variance| variance > 0.0) {
            return Err(Failure::Singular);
        }
        Ok(Box::new(Given(self, intervals)))
    }

    fn is_independent(&self) -> bool {
        true
    }
}

impl Gaussian for Given<'_> {
    fn approximate(&mut self, stand_ins: &StandIns) -> Outcome<Approximation> {
        let (mut fit, mut log_ratio) = (Approximation::of_prior(self.0.variances.clone()), Sum::default());
        for (k, (interval, &variance)) in self.1.iter().zip(&self.0.variances).enumerate() {
            if interval.is_observed() {
                fit.mean[k] = interval.lower;
                log_ratio.add(-0.5 * (interval.lower.powi(2) / variance + variance.ln()) - LOG_ROOT_2PI);
            } else {
                let growth = stand_ins.precisions[k] * variance;
                fit.tilt[k] = stand_ins.shifts[k] / (1.0 + growth);
                fit.mean[k] = variance * fit.tilt[k];
                log_ratio.add(-0.5 * (growth.ln_1p() + fit.mean[k] * fit.tilt[k]));
            }
        }
        self.0.watch.check().map(|()| Approximation { log_ratio: log_ratio.value(), ..fit })
    }

    fn settle(&mut self, _: &StandIns, fit: &mut Approximation) -> Outcome<Vec<f64>> {
        Ok(fit.mean.iter().zip(&self.0.variances).map(|(mean, variance)| mean / variance).collect())
    }

    fn add_score(
        &self,
        Data { stand_ins, pulls, .. }: Data,
        shifts: Option<MatRef<f64>>,
        score: &mut Score,
    ) -> Outcome<()> {
        let (Diagonal { variances, slopes, watch }, n) = (self.0, pulls.len());
        let precisions = Vec::from_iter((0..n).map(|k| match stand_ins.precisions[k] {
            _ if self.1[k].is_observed() => variances[k].recip(),
            precision => precision / (1.0 + precision * variances[k]),
        }));
        for (total, slopes) in score.gradient.iter_mut().zip(slopes) {
            *total += 0.5 * Sum::of((0..n).map(|k| slopes[k] * (pulls[k] * pulls[k] - precisions[k])));
        }
        let Some(shifts) = shifts else { return Ok(()) };
        let moved = Vec::from_iter(
            slopes.iter().map(|slopes| slopes.iter().zip(pulls).map(|(s, a)| s * a).collect()),
        );
        let solve = |columns: MatRef<f64>| {
            Ok(Mat::from_fn(n, columns.ncols(), |i, j| precisions[i] * columns[(i, j)]))
        };
        score.add_information(shifts, &moved, solve, watch)
    }
}
