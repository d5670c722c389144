//! The gradient in a sparse precision, from the moments on its pattern.

use super::{relative_error, Found};
use crate::estimate::{Job, Pair};
use crate::failure::Outcome;
use crate::model::Matrix;
use crate::numeric::pivot;
use crate::numeric::sparse::{places, Sparse};
use crate::plan::Plan;
use crate::questions::problem::Problem;
use crate::score::{Collector, Errors, Runs};
use crate::structure::factored::SparseFactor;
use crate::watch::Watch;

pub struct OnPattern {
    precision: Sparse,
    /// The covariance before truncation, on the upper triangle of the precision's pattern, and its relative error.
    covariance: Sparse,
    rounding: f64,
}

impl OnPattern {
    pub fn new(matrix: &Matrix, watch: &Watch) -> Outcome<Self> {
        let n = matrix.size();
        let precision = matrix.sparse_block(&Vec::from_iter(0..n));
        let SparseFactor { matrix: precision, factor, order, .. } = SparseFactor::new(precision, watch)?;
        let (inverse, place) = (factor.covariance_on_pattern(watch)?, places(&order, n));
        let entry = |i: usize, j: usize| {
            place[i].zip(place[j]).map_or(0.0, |(i, j)| inverse.0.entry(i.min(j), i.max(j)))
        };
        let column =
            |j: usize| precision.column(j).filter(move |own| own.0 <= j).map(move |(i, _)| (i, entry(i, j)));
        let covariance = Sparse::from_columns((0..n).map(column));
        let rounding =
            10.0 * pivot::ROUNDING * (0..n).map(|k| precision.entry(k, k) * entry(k, k)).fold(1.0, f64::max);
        Ok(Self { precision, covariance, rounding })
    }

    pub fn gradient(&self, problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Found> {
        let (Self { precision, covariance, .. }, mut estimate) = (self, problem.solve_centred(plan, job)?);
        let marginals = &estimate.marginals;
        let relative = self.rounding + relative_error(&estimate, |k| covariance.entry(k, k).sqrt());
        let mut given_box = vec![[0.0; 2]; covariance.values.len()];
        let variances = marginals
            .iter()
            .enumerate()
            .map(|(k, own)| Pair { error: own.variance_error, ..Pair::exact(k, k, own.variance) });
        for pair in variances.chain(estimate.pairs.iter().copied()) {
            let [i, j] = pair.coordinates.map(|k| k as usize);
            covariance
                .position(i.min(j), i.max(j))
                .into_iter()
                .for_each(|place| given_box[place] = [pair.covariance, pair.error]);
        }
        let entries = Vec::from_iter(
            (0..covariance.size()).flat_map(|j| covariance.column(j).map(move |own| [j, own.0])),
        );
        let sizes = Vec::from_iter(
            marginals.iter().enumerate().map(|(k, own)| (covariance.entry(k, k) + own.mean.powi(2)).sqrt()),
        );
        let value = |_, place: usize| {
            let [a, b] = entries[place].map(|k| marginals[k].mean);
            0.5 * (covariance.values[place] - given_box[place][0] - a * b)
        };
        let doubt = |place: usize| {
            let [(i, a), (j, b)] = entries[place].map(|k| (k, &marginals[k]));
            let in_means = a.mean.abs() * b.mean_error + b.mean.abs() * a.mean_error;
            relative * sizes[i] * sizes[j]
                + 0.5 * (given_box[place][1].max((a.variance_error * b.variance_error).sqrt()) + in_means)
        };
        let mut collector = Collector::new(problem.subject.matrix, Runs::Exact, Errors::Aligned)?;
        collector.add_each(&entries, value, doubt);
        for (k, error) in
            estimate.slope_errors.iter_mut().enumerate().filter(|own| problem.interval(own.0).is_observed())
        {
            *error = precision
                .column(k)
                .map(|(j, entry)| entry.abs() * (marginals[j].mean_error + self.rounding * sizes[j]))
                .sum();
        }
        Ok(Found::new(collector.finish(), estimate, relative))
    }
}
